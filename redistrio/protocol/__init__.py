"""The wire protocol, and Redis's rules for numbers, quoting and patterns. No I/O."""
