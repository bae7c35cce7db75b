"""What happens when the process crashes: a report, and then death by the same signal."""
