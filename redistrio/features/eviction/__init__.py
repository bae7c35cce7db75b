"""The estimate of the memory in use, and the limits on it."""
