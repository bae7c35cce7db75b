"""A user."""


class User:
    def __init__(self, name: bytes) -> None:
        self.name = name
        self.is_unrestricted = True
        """It may run every command, on every key and channel."""
