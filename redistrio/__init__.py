"""A Redis-compatible server on trio that keeps every acknowledged write when it stops.

The names in `__all__` are the public API. The modules below this package are not. They are
imported on first use, because pytest loads our plugin in every project that has us installed.
"""

import importlib
from typing import TYPE_CHECKING

from redistrio.version import VERSION as __version__  # noqa: N811

__all__ = [
    "ConfigError",
    "Fault",
    "Recording",
    "ReplyError",
    "Server",
    "ShutdownError",
    "StartupError",
    "ThreadedServer",
    "__version__",
    "open_server",
    "serve",
    "threaded_server",
]

if TYPE_CHECKING:
    from redistrio.config.kinds import ConfigError
    from redistrio.embedded.calls import ReplyError
    from redistrio.embedded.controls import Fault, Recording
    from redistrio.embedded.server import Server, open_server, serve
    from redistrio.embedded.threaded import ThreadedServer, threaded_server
    from redistrio.server.errors import ShutdownError, StartupError
else:
    _HOMES = {
        "ConfigError": "config.kinds",
        "Fault": "embedded.controls",
        "Recording": "embedded.controls",
        "ReplyError": "embedded.calls",
        "Server": "embedded.server",
        "ShutdownError": "server.errors",
        "StartupError": "server.errors",
        "ThreadedServer": "embedded.threaded",
        "open_server": "embedded.server",
        "serve": "embedded.server",
        "threaded_server": "embedded.threaded",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'redistrio' has no attribute {name!r}")
        return getattr(importlib.import_module(f"redistrio.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_HOMES]
