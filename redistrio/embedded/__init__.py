"""A server inside another program. It does not fork, change folder or act on a signal.

Start with `server.py`, the API for trio programs, and `host.py`, which runs the server behind it.
`threaded.py` and `portal.py` give the same API to any other code, from a thread.
"""
