"""A Redis-compatible server on trio that keeps every acknowledged write when it stops.

The names in `__all__` are the public API. The modules below this package are not.
"""

from redistrio.config.kinds import ConfigError
from redistrio.embedded.hosting import open_server, serve
from redistrio.embedded.server import ReplyError, Server
from redistrio.server.errors import ShutdownError, StartupError
from redistrio.version import VERSION as __version__  # noqa: N811

__all__ = [
    "ConfigError",
    "ReplyError",
    "Server",
    "ShutdownError",
    "StartupError",
    "__version__",
    "open_server",
    "serve",
]
