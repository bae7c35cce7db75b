"""The process's open files: how many clients fit under their limit, and closing them all."""

import contextlib
import os
import resource
import sys
from collections.abc import Collection

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.log import Log

# For the final save and other files, for listeners, and for connections that are closing.
_RESERVED = 32
_LONGEST_GAP = 2**16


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


def close_all_except(kept: Collection[int]) -> None:
    """Close every descriptor but these, and standard input, output and error.

    Without the system call `close_range`, `os.closerange` tries every number up to the limit, which
    is a billion in some containers.
    """
    try:
        # Elsewhere than on macOS, /dev/fd may show only the first three.
        names = os.listdir("/dev/fd" if sys.platform == "darwin" else "/proc/self/fd")
    except OSError:
        _close_by_trying(kept)
        return
    for descriptor in map(int, names):
        if descriptor > 2 and descriptor not in kept:
            with contextlib.suppress(OSError):  # The listing's own is closed already.
                os.close(descriptor)


def _close_by_trying(kept: Collection[int]) -> None:
    """The kernel always gives out the lowest free number, so none of ours follows a long gap."""
    descriptor = last_open = 2
    while (descriptor := descriptor + 1) <= last_open + _LONGEST_GAP:
        try:
            if descriptor not in kept:
                os.close(descriptor)
        except OSError:
            continue
        last_open = descriptor
