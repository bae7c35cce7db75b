"""Watching the server at work: INFO, MONITOR, SLOWLOG and LATENCY."""
