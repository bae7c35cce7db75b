"""A server inside another program. It leaves the process alone: no fork, signal or chdir."""
