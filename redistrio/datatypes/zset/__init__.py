"""The sorted-set commands."""
