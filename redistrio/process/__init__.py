"""What belongs to a whole process: signals, fork, the PID file and exit. Never embedded."""
