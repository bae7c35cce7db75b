"""What happens to a script that takes too long: BUSY replies, SCRIPT KILL and timeouts."""

import math
from dataclasses import dataclass

from redistrio.config.settings import Config
from redistrio.core.busy import Abandoned, Busy
from redistrio.features.scripting.script import ScriptStopped
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.system.real_time import perf_counter

_SECONDS_BETWEEN_PAUSES = 0.002


@dataclass(slots=True)
class RunningScript:
    """The script or function that is running now, for FUNCTION STATS and the KILL commands."""

    name: bytes
    request: Request
    is_eval: bool
    started: float
    is_busy: bool = False
    is_killed: bool = False

    @property
    def family(self) -> str:
        """The command whose KILL subcommand applies."""
        return "SCRIPT" if self.is_eval else "FUNCTION"

    @property
    def elapsed_ms(self) -> int:
        return int((perf_counter() - self.started) * 1000)

    def busy_error(self) -> CommandError:
        advice = f"You can only call {self.family} KILL or SHUTDOWN NOSAVE."
        return CommandError(f"Redis is busy running a script. {advice}", "BUSY")


class Watchdog:
    """Times the running Lua code, and pauses or ends it when it is overdue.

    It has no task or timer. The Lua code itself looks at `due` regularly, through the bridge.
    """

    def __init__(self, config: Config, busy: Busy, log: Log) -> None:
        self.run: RunningScript | None = None
        self.due = math.inf
        """From this value of `perf_counter` on, running Lua code has to call `intervene`."""
        self._config = config
        self._busy = busy
        self._log = log

    def begin(self, name: bytes, request: Request, is_eval: bool) -> None:
        now = perf_counter()
        self.run = RunningScript(name, request, is_eval, now)
        self.due = now + (self._config.busy_reply_threshold or math.inf) / 1000

    def begin_loading(self, seconds: float) -> None:
        self.due = perf_counter() + seconds

    def end(self) -> None:
        self.run, self.due = None, math.inf

    def intervene(self) -> None:
        """Let the server answer its other clients, or raise to end the script."""
        run = self.run
        if run is None:
            raise ScriptStopped("FUNCTION LOAD timeout")
        if not run.is_busy:
            run.is_busy = True
            self._log.warning(
                f"Slow script detected: still in execution after {run.elapsed_ms} milliseconds."
                f" You can try killing the script using the {run.family} KILL command."
                f" Script name is: {to_text(run.name)}."
            )
        if not run.is_killed:
            if not self._busy.pause(run.busy_error()):
                raise Abandoned
            if not run.is_killed:
                self.due = perf_counter() + _SECONDS_BETWEEN_PAUSES
                return
            self._log.warning("Lua script killed by user with SCRIPT KILL.")
        raise ScriptStopped("Script killed by user with SCRIPT KILL...")
