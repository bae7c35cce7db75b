"""Fault injection and recording: errors, delays, dropped connections, a full disk, a stall.

`Faults` holds all the faults of one server. Those about commands go to `Interception`, which the
dispatcher hands each request to, but only while there is a fault or a recording.
"""

import difflib
import errno
import math
import os
import re
from collections import deque
from collections.abc import Callable, Set
from dataclasses import dataclass, field
from typing import Literal
from weakref import WeakKeyDictionary

import trio

from redistrio.core.client import Client
from redistrio.core.command import Command
from redistrio.core.table import BoundCommand, CommandTable
from redistrio.embedded.controls import Fault, Recording
from redistrio.features.monitoring.redaction import REDACTED, redact
from redistrio.formats.disk import Disk
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_bytes, to_text
from redistrio.server.runtime import Runtime

# Choosing requests


class RequestFilter:
    """Selects the requests that a fault or a recording is about, by command and by key."""

    def __init__(
        self, table: CommandTable, commands: tuple[str | bytes, ...], key: str | bytes | None = None
    ) -> None:
        """Raises `ValueError` for a name that could never match."""
        if not isinstance(key, str | bytes | None):
            raise TypeError(f"a key must be str or bytes, not {type(key).__name__}")
        self._names = {_known_name(table, command) for command in commands}
        self._key = to_bytes(key) if isinstance(key, str) else key

    def matches(self, command: Command | None, args: Request) -> bool:
        """`command` is None if the server has no such command."""
        if command is None:
            return not self._names and self._key is None
        if self._names and self._names.isdisjoint((command.name, command.name.partition("|")[0])):
            return False
        return self._key is None or self._key in _keys(command, args)


def _known_name(table: CommandTable, command: str | bytes) -> str:
    if not isinstance(command, str | bytes):
        raise TypeError(f"a command must be str or bytes, not {type(command).__name__}")
    text = command if isinstance(command, str) else to_text(command)
    name = "|".join(text.lower().split())
    names = [bound.command.name for bound in table]
    if name not in names:
        nearest = difflib.get_close_matches(name[:100], names, 1)
        advice = f"; did you mean '{nearest[0].upper().replace('|', ' ')}'?" if nearest else ""
        raise ValueError(f"there is no command {text[:100]!r}{advice}")
    return name


def _keys(command: Command, args: Request) -> list[bytes]:
    try:
        found = command.find_keys(args) if command.accepts(len(args)) else []
    except CommandError:
        return []
    return [args[position] for position, _ in found]


# Intercepting requests


_LATEST_KEPT = 30


@dataclass(frozen=True)
class Delay:
    """The effect of `Server.delay`. Cancelling one of `waits` releases that reply early."""

    seconds: float
    waits: set[trio.CancelScope] = field(default_factory=set)


Effect = CommandError | Delay | Literal["before", "after"]
"""An error reply, a late reply, or the connection dropped before or after executing."""


@dataclass(frozen=True)
class _FaultRule:
    requests: RequestFilter
    effect: Effect
    times: float


class Interception:
    """Stands between clients and the dispatcher, to record requests and to apply faults.

    It outlasts restarts, and costs nothing while it has nothing to do. Each delayed reply has a
    task in the given nursery.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self.latest: deque[Request] = deque(maxlen=0)
        """The latest requests without their secrets, once `keep_latest` has been called."""
        self._nursery = nursery
        self._rules: dict[Fault, _FaultRule] = {}
        self._recordings: dict[Recording, RequestFilter] = {}
        self._paused: WeakKeyDictionary[Client, list[Effect]] = WeakKeyDictionary()
        """A request that a pause has held comes by a second time, and must count only once."""

    def attach(self, runtime: Runtime) -> None:
        """Intercept the requests of this run from now on."""
        self._runtime = runtime
        self._refresh()

    def keep_latest(self) -> None:
        """Start to fill `latest`, for the report of a failed test."""
        self.latest = deque(maxlen=_LATEST_KEPT)
        self._refresh()

    def add_fault(self, requests: RequestFilter, effect: Effect, times: int | None) -> Fault:
        def lift() -> None:
            self._rules.pop(fault, None)
            self._refresh()
            for wait in effect.waits if isinstance(effect, Delay) else ():
                wait.cancel()

        if times is not None and (not isinstance(times, int) or times < 1):
            raise ValueError(f"times must be 1 or more, or None for no end, not {times!r}")
        fault = Fault(lift)
        self._rules[fault] = _FaultRule(requests, effect, times or math.inf)
        self._refresh()
        return fault

    def add_recording(self, requests: RequestFilter) -> Recording:
        def stop() -> None:
            self._recordings.pop(recording, None)
            self._refresh()

        recording = Recording(stop)
        self._recordings[recording] = requests
        self._refresh()
        return recording

    def _refresh(self) -> None:
        is_on = self._rules or self._recordings or self._paused or self.latest.maxlen
        self._runtime.dispatcher.intercept(self._intercept if is_on else None)

    def _intercept(self, client: Client, args: Request) -> None:
        dispatcher, bound = self._runtime.dispatcher, self._resolve(args)
        rule_count, effects = len(self._rules) + len(self._paused), self._paused.pop(client, None)
        if effects is None:
            effects = [] if client.replica else self._receive(bound, args)
        ending = next((each for each in effects if not isinstance(each, Delay)), None)
        replies_before = len(client.output)
        if isinstance(ending, CommandError):
            dispatcher.refuse(client, bound, args, ending)
        elif ending != "before":
            dispatcher.answer(client, args)
        if client.held:
            self._paused[client] = effects
        elif isinstance(ending, str):
            del client.output[replies_before:]
            self._runtime.clients.remove(client)
        else:
            for effect in effects:
                if isinstance(effect, Delay):
                    self._delay(client, effect)
        if len(self._rules) + len(self._paused) < rule_count:
            self._refresh()

    def _resolve(self, args: Request) -> BoundCommand | None:
        try:
            return self._runtime.table.resolve(args)
        except CommandError:
            return None

    def _receive(self, bound: BoundCommand | None, args: Request) -> list[Effect]:
        """Record a request, and return the effects of the faults that match it.

        The oldest such fault decides the outcome, and delays come on top.
        """
        command = bound.command if bound else None
        self.latest.append(redact(command, args) if command else [args[0], REDACTED][: len(args)])
        for recording, requests in self._recordings.items():
            if requests.matches(command, args):
                recording.commands.append((to_text(args[0].upper()), *map(to_text, args[1:])))
        effects: list[Effect] = []
        is_decided = False
        for fault, rule in list(self._rules.items()):
            decides = not isinstance(rule.effect, Delay)
            if not (decides and is_decided) and rule.requests.matches(command, args):
                is_decided |= decides
                effects.append(rule.effect)
                fault.hits += 1
                if fault.hits >= rule.times:
                    del self._rules[fault]
        return effects

    def _delay(self, client: Client, delay: Delay) -> None:
        connection = self._runtime.poller.connections[client.id]

        def release() -> None:
            connection.holds -= 1
            client.queue_flush()

        connection.holds += 1
        delay.waits.add(wait := trio.CancelScope(deadline=trio.current_time() + delay.seconds))
        self._nursery.start_soon(_release_after, wait, delay, release)


async def _release_after(wait: trio.CancelScope, delay: Delay, release: Callable[[], None]) -> None:
    with wait:
        await trio.sleep_forever()
    delay.waits.remove(wait)
    release()


# All the faults of a server


class FillableDisk(Disk):
    """A disk whose writes fail with ENOSPC while the given set of faults is not empty."""

    def __init__(self, faults: Set[Fault]) -> None:
        self._faults = faults

    def write(self, descriptor: int, data: bytes) -> None:
        if faults := tuple(self._faults):  # A background save calls from its own thread.
            for fault in faults:
                fault.hits += 1
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        super().write(descriptor, data)


_split_error = re.compile(r"-?(?:([A-Z][A-Z0-9_]*)(?: |\Z))?(.*)", re.DOTALL).fullmatch


def parse_error(text: str) -> CommandError:
    """Clients choose an exception by the first word, so a text without a code gets ERR."""
    if not isinstance(text, str) or not text or not (parts := _split_error(text)):
        raise ValueError(f"an error must be a text such as 'ERR boom', not {text!r}")
    return CommandError(parts[2], parts[1] or "ERR")


class Faults:
    """All the faults of one server. `EmbeddedHost` owns it, so they outlast restarts."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.interception = Interception(nursery)
        self._of_disk: set[Fault] = set()
        self.disk = FillableDisk(self._of_disk)
        self._stalls: set[Fault] = set()
        self._of_commands: list[Fault] = []

    def attach(self, runtime: Runtime) -> None:
        """Apply the faults in force to a new run of the server."""
        self._runtime = runtime
        self.interception.attach(runtime)
        runtime.replication.set_stalled(bool(self._stalls))

    def inject(
        self,
        command: str | bytes | None,
        key: str | bytes | None,
        effect: Effect,
        times: int | None,
    ) -> Fault:
        requests = RequestFilter(self._runtime.table, () if command is None else (command,), key)
        self._of_commands.append(fault := self.interception.add_fault(requests, effect, times))
        return fault

    def fill_disk(self) -> Fault:
        return self._add_to(self._of_disk)

    def free_disk(self) -> None:
        """Let writes succeed again. Unlike `lift_all`, this works outside a trio run."""
        self._of_disk.clear()

    def stall(self) -> Fault:
        if not self._runtime.replication.role.master_link:
            raise ValueError("only a replica can be stalled, and this server is a master")
        return self._add_to(self._stalls)

    def lift_all(self) -> None:
        for fault in (*self._of_commands, *self._of_disk, *self._stalls):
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
