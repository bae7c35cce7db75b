"""Lua scripts and functions.

EVAL and FCALL find their code in `stored_code.py` and hand it to `runner.py`, which enters the
sandbox through `interpreter.py`. Lua calls back through `bridge.py`: to `calls.py` for a command,
and to `watchdog.py` when it has run for too long.
"""
