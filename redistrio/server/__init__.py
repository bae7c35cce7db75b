"""What makes a server of the core and the features: tasks, sockets, cron and the shutdown.

Start with `Runtime.run` in runtime.py, which shows every task.
"""
