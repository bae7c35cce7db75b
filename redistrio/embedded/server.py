"""The API for trio programs: `open_server`, `serve`, and the `Server` that they give.

`threaded.py` has their synchronous twins.
"""

import contextlib
from collections.abc import AsyncIterator, Mapping
from datetime import datetime, timedelta
from typing import Any, Literal
from urllib.parse import quote

import trio
from trio_util import move_on_when

from redistrio.config.kinds import ShutdownFlags
from redistrio.embedded.calls import Argument
from redistrio.embedded.controls import Fault, Recording
from redistrio.embedded.faults import Delay, RequestFilter, parse_error
from redistrio.embedded.fork_and_exit import registered
from redistrio.embedded.host import IN_FORKED_CHILD, EmbeddedHost
from redistrio.embedded.interference import check_not_patched
from redistrio.embedded.settings import keeps_files, url_login
from redistrio.embedded.timeline import Timeline
from redistrio.embedded.trio_internals import keep_clock_running
from redistrio.protocol.text import format_address, to_bytes
from redistrio.server.errors import StartupError
from redistrio.tasks import unwrapped

Name = str | bytes
DEFAULT_ERROR = "ERR injected fault"


class Server:
    """A server, as given by `open_server` and `serve`. Do not create one yourself.

    A `Fault` or `Recording` is in force at once. It can be awaited, or used in `async with`.
    """

    def __init__(self, host: EmbeddedHost) -> None:
        self._host = host

    def __repr__(self) -> str:
        return f"<redistrio.Server on port {self.port}>"

    @property
    def host(self) -> str:
        """The address to connect to."""
        return self._host.address

    @property
    def port(self) -> int:
        """The plain TCP port, or else the TLS port, or 0 if there is only a Unix socket."""
        config = self._host.runtime.config
        return config.main_port

    @property
    def url(self) -> str:
        """A URL for clients, such as `redis://127.0.0.1:40123`, with the password if one is set."""
        config = self._host.runtime.config
        login = url_login(config, self._host.runtime.access)
        if not self.port:
            return f"unix://{login}{quote(to_bytes(config.unixsocket))}"
        scheme = "redis" if config.port else "rediss"
        return f"{scheme}://{login}{format_address((self.host, self.port))}"

    @property
    def _own_host(self) -> EmbeddedHost:
        """The host, for a method that acts on the server. A forked child gets `ConnectionError`."""
        if self._host.is_inherited:
            raise ConnectionError(IN_FORKED_CHILD)
        return self._host

    async def call(self, command: Name, *args: Argument) -> Any:
        """Run a command and return its reply, made of bytes, ints, lists and None.

        An error reply raises `ReplyError`; inside a list, as from EXEC, it is an element instead.
        Raises `ConnectionError` if the server has stopped, except that a successful SHUTDOWN
        returns None.

        SELECT holds for all later calls. Calls made one after another share a connection, so
        MULTI and WATCH work; one made while another is waiting gets a connection of its own.
        Cancelling a call closes its connection, which ends a blocking command. No password is
        needed. Subscribing needs a real client, and raises `ValueError`.
        """
        return await self._own_host.caller.call(command, *args)

    # Time and chance

    async def advance(self, seconds: float | timedelta) -> None:
        """Move the clock of this server, its master and its replicas. Whatever falls due has
        happened on return: keys have expired, and blocking commands and pauses have ended."""
        await self._read_pending_requests()
        if isinstance(seconds, timedelta):
            seconds = seconds.total_seconds()
        self._own_host.timeline.advance(seconds)

    async def freeze(self, at: float | datetime | None = None) -> None:
        """Stop that clock, now or at a Unix time. Only `advance` moves it then."""
        await self._read_pending_requests()
        self._own_host.timeline.freeze(at.timestamp() if isinstance(at, datetime) else at)

    async def unfreeze(self) -> None:
        """Let the clock run on from where it stands."""
        await trio.lowlevel.checkpoint()
        self._own_host.timeline.unfreeze()

    async def seed(self, seed: int) -> None:
        """Make SPOP, RANDOMKEY, eviction and the like repeatable from here on."""
        await self._read_pending_requests()
        self._own_host.random.seed(seed)

    async def _read_pending_requests(self) -> None:
        """Run the requests that clients have already sent, so that they come before a change."""
        host = self._own_host
        await trio.lowlevel.checkpoint()
        if host.runtime.is_ready and not host.runtime.state.stopped:
            host.runtime.poller.read_what_has_arrived()

    # Faults

    def fail(
        self,
        command: Name | None = None,
        *,
        key: Name | None = None,
        error: str = DEFAULT_ERROR,
        times: int | None = None,
    ) -> Fault:
        """Answer with `error` instead of executing.

        `command` is a name such as "GET", "CLIENT" or "CLIENT SETNAME", and `key` one of its keys.
        None matches any. Without `times`, the fault lasts until it is lifted.
        """
        return self._own_host.faults.inject(command, key, parse_error(error), times)

    def delay(
        self,
        command: Name | None = None,
        *,
        seconds: float,
        key: Name | None = None,
        times: int | None = None,
    ) -> Fault:
        """Execute at once, but send that client nothing for `seconds`, or until this is lifted."""
        if not seconds >= 0:
            raise ValueError(f"a delay must be 0 or more seconds, not {seconds}")
        return self._own_host.faults.inject(command, key, Delay(seconds), times)

    def drop(
        self,
        command: Name | None = None,
        *,
        key: Name | None = None,
        when: Literal["before", "after"] = "before",
        times: int | None = None,
    ) -> Fault:
        """Close the connection without a reply, before or after executing."""
        if when not in ("before", "after"):
            raise ValueError(f"when must be 'before' or 'after', not {when!r}")
        return self._own_host.faults.inject(command, key, when, times)

    def fill_disk(self) -> Fault:
        """Have this server's writes to files fail with "No space left on device"."""
        return self._own_host.faults.fill_disk()

    def stall(self) -> Fault:
        """Have this replica fall behind: it applies and acknowledges nothing new."""
        return self._own_host.faults.stall()

    def record(self, *commands: Name) -> Recording:
        """Collect the requests that arrive from now on: all, or those of the commands named."""
        host = self._own_host
        return host.faults.interception.add_recording(RequestFilter(host.runtime.table, commands))

    # Stopping and starting

    async def shutdown(self, *flags: str) -> None:
        """Like SHUTDOWN, with the flags SAVE or NOSAVE, NOW, FORCE, FAILOVER and SAFE.

        Returns once the server is down. Raises `ShutdownError` if it has to stay up.
        """
        chosen = {flag.lower() for flag in flags}
        if not ShutdownFlags.go_together(chosen):
            raise ValueError(
                f"the flags are SAVE or NOSAVE, NOW, FORCE, FAILOVER and SAFE, not {flags}"
            )
        await self._read_pending_requests()
        await self._own_host.shutdown(chosen)

    async def crash(self) -> None:
        """Stop as if killed: no save, no wait for replicas, and no more replies."""
        await self._own_host.crash()

    async def restart(self) -> None:
        """Shut down if still running, and start again on the same port from what is on disk.

        It has the settings that it was opened with. Raises `ShutdownError` or `StartupError`.
        """
        await self._read_pending_requests()
        await self._own_host.restart()

    async def replica(self, *, seed: int | None = None, **settings: object) -> "Server":
        """Start a replica, and return once it is in sync. It lasts as long as this one's block."""
        return Server(await _start_replica(self._own_host, settings, seed))


@contextlib.asynccontextmanager
@trio.lowlevel.enable_ki_protection  # Ctrl-C has to wait for the end of the final save.
async def open_server(*, seed: int | None = None, **settings: object) -> AsyncIterator[Server]:
    """Run a server for the length of an `async with` block.

    Settings are redis.conf directives with underscores, and plain Python values. By default the
    server listens on a free port of 127.0.0.1 and keeps no files; give `dir` to have it load and
    save there as redis-server would. `seed` makes its random choices repeatable.

    Leaving the block, also by an exception or a cancellation, lifts all faults and runs the
    shutdown sequence to its end. Raises `ConfigError` or `StartupError` on entry, and
    `ShutdownError` on exit if the data could not be saved. An exception from the block comes out
    as it is, not in a group.
    """
    keep_clock_running()
    with unwrapped():
        async with trio.open_nursery() as nursery:
            keeps_no_files = not keeps_files(settings)
            host = EmbeddedHost(
                settings,
                nursery=nursery,
                timeline=Timeline(),
                seed=seed,
                in_scratch_folder=keeps_no_files,
            )
            with registered(host, nursery):
                try:
                    await host.start()
                    yield Server(host)
                finally:
                    await host.close()


async def serve(
    *, task_status: trio.TaskStatus[Server] = trio.TASK_STATUS_IGNORED, **settings: Any
) -> None:
    """Like `open_server`, for `nursery.start`, which returns the `Server`.

    Runs until the server is shut down or the task is cancelled, which runs the shutdown sequence.
    `crash` and `restart` do not end it. Pass settings with `functools.partial`.
    """
    async with open_server(**settings) as server:
        task_status.started(server)
        await server._host.wait_until_stopped()


async def _start_replica(
    master: EmbeddedHost, settings: Mapping[str, object], seed: int | None
) -> EmbeddedHost:
    """Return once the replica has the data and counts for WAIT. Raises `StartupError`."""
    check_not_patched(for_replication=True)
    config = master.runtime.config
    if not master.is_running or not (port := config.main_port):
        raise StartupError("a replica needs a master that is running, on a TCP port")
    defaults = {
        "replicaof": (master.address, port),
        "databases": config.databases,
        "requirepass": config.requirepass or None,
        "masterauth": config.requirepass or None,
    }
    replica = master.new_replica({**defaults, **settings}, seed)
    # No other replica is coming to share the snapshot, so the master need not wait for one.
    delay, config.repl_diskless_sync_delay = config.repl_diskless_sync_delay, 0
    try:
        await replica.start()
        if master.faults.interception.latest.maxlen:
            replica.faults.interception.keep_latest()
        await _wait_until_synced(master, replica)
    except BaseException:
        await replica.close()
        raise
    finally:
        config.repl_diskless_sync_delay = config.repl_diskless_sync_delay or delay
    return replica


async def _wait_until_synced(master: EmbeddedHost, replica: EmbeddedHost) -> None:
    replication, config = master.runtime.replication, replica.runtime.config

    def is_counted() -> bool:
        ports = (config.replica_announce_port, config.port, config.tls_port)
        return any(
            each.has_answered and each.address.port in ports for each in replication.replicas
        )

    if link := replica.runtime.replication.role.master_link:
        async with move_on_when(link.state.wait_transition, "connect"):  # The attempt has failed.
            await replication.notifier.wait_until(is_counted)
            return
    raise StartupError(f"The replica could not sync: {replica.latest_log[-1]}")
