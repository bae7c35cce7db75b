"""Lists: pushing and popping at the ends, working inside a list, and waiting for elements."""
