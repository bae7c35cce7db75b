"""Watching commands as they run: MONITOR, the slow log and latency figures."""
