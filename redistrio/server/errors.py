"""The ways in which a server as a whole can fail."""


class StartupError(Exception):
    """The server could not start: an address is taken, or its data file cannot be loaded."""


class ShutdownError(Exception):
    """A stop has failed, or the server had to stop although its data could not be saved."""
