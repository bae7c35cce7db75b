"""Refusing to start where gevent or eventlet has replaced what trio is built on."""

import sys
from collections.abc import Collection

from redistrio.server.errors import StartupError

# For each library: its module that keeps track of patches, and the question to ask it.
_PATCHERS = {
    "gevent": ("gevent.monkey", "is_module_patched"),
    "eventlet": ("eventlet.patcher", "is_monkey_patched"),
}


def check_not_patched(*, for_replication: bool = False) -> None:
    """Raises `StartupError`. gevent's sockets do for clients, but not for sending a snapshot."""
    sockets = ["socket"] if for_replication else []
    _check("gevent", ["select", "selectors", "threading", *sockets])
    _check("eventlet", ["select", "thread", "socket"])


def _check(library: str, needed: Collection[str]) -> None:
    module, question = _PATCHERS[library]
    is_patched = getattr(sys.modules.get(module), question, None)
    if is_patched and (patched := [name for name in needed if is_patched(name)]):
        raise StartupError(
            f"{library} has monkey-patched {', '.join(patched)}, and an embedded server needs the"
            " real ones. Run the server in a process of its own, as with"
            " subprocess.Popen([sys.executable, '-m', 'redistrio', '--port', '7777'])"
        )
