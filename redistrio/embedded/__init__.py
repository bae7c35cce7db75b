"""A server inside another program. It leaves the process alone: no fork, signal or chdir.

Start with `server.py`, the API for trio programs, and `host.py`, which runs the server behind it.
`threaded.py` and `portal.py` give the same API to any other code, from a thread.
"""
