"""The process's limit on open files, and how many clients fit under it."""

import contextlib
import resource

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.log import Log

# For the final save and other files, for listeners, and for connections that are closing.
_RESERVED = 32


def fit_maxclients(config: Config, log: Log) -> None:
    """Raise the limit, or else lower `maxclients`. Later, refuse a value that does not fit."""

    def check_change() -> None:
        if (room := _make_room(config.maxclients, log)) < config.maxclients:
            raise ConfigError(
                "The operating system is not able to handle the specified number of clients,"
                f" try with {room}"
            )

    wanted = config.maxclients
    if (room := _make_room(wanted, log)) < wanted:
        config.maxclients = room
        log.warning(
            f"You requested maxclients of {wanted} requiring at least {wanted + _RESERVED} max"
            " file descriptors."
        )
        log.warning(
            f"Current maximum open files is {resource.getrlimit(resource.RLIMIT_NOFILE)[0]}."
            f" maxclients has been reduced to {room} to compensate for low ulimit. If you need"
            " higher maxclients increase 'ulimit -n'."
        )
    config.when_changed(check_change, Config.maxclients)


def _make_room(clients: int, log: Log) -> int:
    """How many of `clients` fit, once the limit is raised as far as needed and allowed."""
    needed = clients + _RESERVED
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return clients
    best = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    with contextlib.suppress(OSError, ValueError):
        if best > soft:
            resource.setrlimit(resource.RLIMIT_NOFILE, (best, hard))
            log.notice(
                f"Increased maximum number of open files to {best} (it was originally set to"
                f" {soft})."
            )
            soft = best
    return max(1, soft - _RESERVED)
