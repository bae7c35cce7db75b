"""DEBUG: the knobs that tests and operators use. It needs `enable-debug-command`."""
