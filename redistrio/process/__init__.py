"""The standalone server, and all that belongs to a whole process: signals, fork and exit.

Start with `standalone.py`. An embedded server uses nothing from here.
"""
