"""A master and its replicas, run through random histories on virtual time. See docs/testing.md.

history.py     chooses the steps, as an operator, a client and bad luck would take them
checker.py     the six rules, held against a record of what was acknowledged
model.py       what each write does to the data, in plain Python
writes.py      random commands, transactions and scripts
machine.py     one server: its folder, starts, kills and connections
faults.py      its disk and its child, and the errors that strike it
network.py     the links between servers
internals.py   all that the others need of redistrio's insides
"""
