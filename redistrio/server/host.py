"""What a server needs from the program that it runs in."""

from abc import ABC, abstractmethod

from redistrio.core.feature import Feature
from redistrio.features.persistence.children import Writer
from redistrio.features.persistence.jobs import Job


class Host(Feature, ABC):
    """The program around a `Runtime`: a process of its own, or one that embeds it.

    A server installs no signal handler, never forks and never exits by itself. It asks its host.
    The host is also the last of the features, so it can follow the server's state.
    """

    file_tag: str
    """Goes into the names of temporary files. No other running server may have the same."""
    supervisor = "no"
    """For `process_supervised` in INFO."""
    wants_any_port = False
    """The system is to choose a free port."""
    may_crash = False
    """Whether DEBUG SEGFAULT and its like may end the process."""

    @abstractmethod
    def spawn(self, job: Job) -> Writer:
        """Start a child that writes a snapshot. May raise `OSError`."""

    def listening(self) -> None:
        """The ports are ours, and loading is about to begin."""

    def progress(self, status: str | None) -> None:
        """A long load or save is getting on. None means that it has ended."""

    def fault(self, error: Exception) -> None:
        """A task that the server needs has failed. The others still stand. It need not return."""

    def interrupted(self) -> None:
        """A signal handler of the host has raised in such a task. The others still stand."""

    def segfault(self) -> None:
        """For DEBUG SEGFAULT, and only if `may_crash`."""
