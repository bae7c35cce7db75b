"""The types of value. Strings are plain `bytes`, or `bytearray` once edited in place."""
