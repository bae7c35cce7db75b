"""Runs commands for clients. All of it is synchronous, so every command is atomic without locks.

Start with dispatch.py, which follows a request from its bytes to its reply. command.py and table.py
declare and find commands, state.py and checks.py decide whether one may run, and blocking.py,
pauses.py and busy.py are the three ways in which one can wait. The core calls features only through
the protocol in feature.py.
"""
