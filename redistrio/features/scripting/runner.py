"""Running one script, from its request to its reply."""

from typing import TYPE_CHECKING

from redistrio.core.client import Client
from redistrio.core.table import CommandTable
from redistrio.features.scripting.bridge import ScriptServices
from redistrio.features.scripting.script import Script, ScriptFailure, count_error
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

if TYPE_CHECKING:
    from redistrio.features.scripting.interpreter import Interpreter

_FIRST_KEY = 3
_HAS_WRITTEN = (
    "Sorry the script already executed write commands against the dataset. You can either wait the"
    " script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command."
)


def check_key_count(key_count: int, args: Request) -> None:
    if key_count > len(args) - _FIRST_KEY:
        raise CommandError("Number of keys can't be greater than number of args")
    if key_count < 0:
        raise CommandError("Number of keys can't be negative")


class Runner:
    """Runs scripts in one interpreter. EVAL and FCALL each have a runner of their own."""

    def __init__(self, services: ScriptServices, table: CommandTable, *, is_for_eval: bool) -> None:
        self._services = services
        self._table = table
        self._is_for_eval = is_for_eval
        self._interpreter: Interpreter | None = None

    @property
    def interpreter(self) -> "Interpreter":
        if self._interpreter is None:
            from redistrio.features.scripting.interpreter import Interpreter  # Loads Lua.

            self._interpreter = Interpreter(self._services, is_for_eval=self._is_for_eval)
        return self._interpreter

    @property
    def memory_used(self) -> int:
        return self._interpreter.memory_used if self._interpreter else 0

    def collect_garbage(self) -> None:
        if self._interpreter:
            self._interpreter.collect_garbage()

    def run(
        self, script: Script, caller: Client, args: Request, key_count: int, is_read_only: bool
    ) -> Reply:
        """`args` is the whole request, such as `EVALSHA sha1 1 key argument`."""
        calls, watchdog = self._services.calls, self._services.watchdog
        calls.begin(caller, script.flags, is_read_only)
        watchdog.begin(script.name, args, self._is_for_eval)
        try:
            reply = self.interpreter.run(
                script.function, args[_FIRST_KEY:], key_count, caller.resp3
            )
        finally:
            watchdog.end()
            calls.end()
        return self._report(reply, script, args) if type(reply) is ScriptFailure else reply

    def kill(self) -> None:
        """Have the running script end at its next check. Raises `CommandError` if it may not."""
        run = self._services.watchdog.run
        if run is None:
            raise CommandError("No scripts in execution right now.", "NOTBUSY")
        if self._services.calls.has_written:
            raise CommandError(_HAS_WRITTEN, "UNKILLABLE")
        if run.is_eval != self._is_for_eval:
            raise run.busy_error()
        run.is_killed = True

    def _report(self, failure: ScriptFailure, script: Script, args: Request) -> CommandError:
        """Count a failure, and build its reply.

        The error is not raised, since the dispatcher would count it, even if it is the error of a
        command and so has been counted already.
        """
        line = failure.line
        if failure.place:
            line += b" script: %b, on %b." % (script.name, failure.place)
        self._table.resolve_real(args).failed_calls += 1
        if not failure.is_counted:
            count_error(self._services.error_counts, line)
        return CommandError("", to_text(line))
