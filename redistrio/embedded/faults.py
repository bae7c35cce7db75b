"""All the faults of one server, from their making to their end."""

import re

import trio

from redistrio.embedded.controls import Fault
from redistrio.embedded.full_disk import FillableDisk
from redistrio.embedded.interception import Effect, Interception
from redistrio.embedded.matching import Match
from redistrio.protocol.errors import CommandError
from redistrio.server.runtime import Runtime

_split_error = re.compile(r"-?(?:([A-Z][A-Z0-9_]*)(?: |\Z))?(.*)", re.DOTALL).fullmatch


def parse_error(text: str) -> CommandError:
    """Clients choose an exception by the first word, so one without a code gets ERR."""
    if not isinstance(text, str) or not text or not (parts := _split_error(text)):
        raise ValueError(f"an error must be a text such as 'ERR boom', not {text!r}")
    return CommandError(parts[2], parts[1] or "ERR")


class Faults:
    """They outlast restarts."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.interception = Interception(nursery)
        self.disk = FillableDisk()
        self._stalls: set[Fault] = set()
        self._of_commands: list[Fault] = []

    def attach(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.interception.attach(runtime)
        runtime.replication.set_stalled(bool(self._stalls))

    def spoil(
        self,
        command: str | bytes | None,
        key: str | bytes | None,
        effect: Effect,
        times: int | None,
    ) -> Fault:
        match = Match(self._runtime.table, () if command is None else (command,), key)
        self._of_commands.append(fault := self.interception.add_fault(match, effect, times))
        return fault

    def fill_disk(self) -> Fault:
        return self._add_to(self.disk.faults)

    def stall(self) -> Fault:
        if not self._runtime.replication.role.master_link:
            raise ValueError("only a replica can be stalled, and this server is a master")
        return self._add_to(self._stalls)

    def lift_all(self) -> None:
        for fault in (*self._of_commands, *self.disk.faults, *self._stalls):
            fault._end_on_own_thread()

    def _add_to(self, faults: set[Fault]) -> Fault:
        def lift() -> None:
            if fault in faults:
                faults.remove(fault)
                self._follow_change()

        faults.add(fault := Fault(lift))
        self._follow_change()
        return fault

    def _follow_change(self) -> None:
        self._runtime.replication.set_stalled(bool(self._stalls))
        if not self._runtime.state.stopped:
            self._runtime.cron.catch_up()
