"""Standing between clients and the dispatcher, to record their requests or spoil them."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal
from weakref import WeakKeyDictionary

import trio

from redistrio.core.client import Client
from redistrio.core.table import BoundCommand
from redistrio.embedded.controls import Fault, Recording
from redistrio.embedded.matching import Match
from redistrio.features.monitoring.redaction import REDACTED, redact
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.server.runtime import Runtime

_LATEST_KEPT = 30


@dataclass(frozen=True)
class Delay:
    seconds: float
    waits: set[trio.CancelScope] = field(default_factory=set)


Effect = CommandError | Delay | Literal["before", "after"]
"""An error reply, a late reply, or the connection dropped before or after executing."""


@dataclass(frozen=True)
class _Rule:
    match: Match
    effect: Effect
    times: float


class Interception:
    """It outlasts restarts, and costs nothing while it has nothing to do."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.latest: deque[Request] = deque(maxlen=0)
        """With secrets left out. See `keep_latest`."""
        self._nursery = nursery
        self._rules: dict[Fault, _Rule] = {}
        self._recordings: dict[Recording, Match] = {}
        self._paused: WeakKeyDictionary[Client, list[Effect]] = WeakKeyDictionary()
        """A request that a pause has held comes by a second time, and must count only once."""

    def attach(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._refresh()

    def keep_latest(self) -> None:
        self.latest = deque(maxlen=_LATEST_KEPT)
        self._refresh()

    def add_fault(self, match: Match, effect: Effect, times: int | None) -> Fault:
        def lift() -> None:
            self._rules.pop(fault, None)
            self._refresh()
            for wait in effect.waits if isinstance(effect, Delay) else ():
                wait.cancel()

        if times is not None and (not isinstance(times, int) or times < 1):
            raise ValueError(f"times must be 1 or more, or None for no end, not {times!r}")
        fault = Fault(lift)
        self._rules[fault] = _Rule(match, effect, times or math.inf)
        self._refresh()
        return fault

    def add_recording(self, match: Match) -> Recording:
        def stop() -> None:
            self._recordings.pop(recording, None)
            self._refresh()

        recording = Recording(stop)
        self._recordings[recording] = match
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
        """Of the faults that match, the oldest decides the outcome, and delays come on top."""
        command = bound.command if bound else None
        self.latest.append(redact(command, args) if command else [args[0], REDACTED][: len(args)])
        for recording, match in self._recordings.items():
            if match.takes(command, args):
                recording.commands.append((to_text(args[0].upper()), *map(to_text, args[1:])))
        effects: list[Effect] = []
        is_decided = False
        for fault, rule in list(self._rules.items()):
            decides = not isinstance(rule.effect, Delay)
            if not (decides and is_decided) and rule.match.takes(command, args):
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
