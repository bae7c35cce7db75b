"""A server inside a trio program. It leaves the process alone: no fork, signal or chdir."""
