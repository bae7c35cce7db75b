"""All that the simulation knows of redistrio's insides, and all that it patches."""

import contextlib
import contextvars
import itertools
import secrets
import sys
import threading
import time
from functools import partial
from random import Random
from types import SimpleNamespace
from unittest import mock

import trio

from redistrio.cli import read_config
from redistrio.datatypes.stream.ids import split_id
from redistrio.features.persistence import aof_writer, jobs
from redistrio.features.persistence.children import Exit
from redistrio.features.persistence.jobs import SaveError, TransferJob
from redistrio.features.persistence.loading import run_to_end
from redistrio.features.replication import peer
from redistrio.features.replication.replicas import Replica
from redistrio.formats.aof.encoder import BatchEncoder
from redistrio.formats.disk import Disk
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.database import Database
from redistrio.keyspace.value import type_name
from redistrio.log import Log
from redistrio.protocol.requests import RequestReader
from redistrio.server import shutdown
from redistrio.server.connection import LINGER_SECONDS
from redistrio.server.errors import StartupError
from redistrio.server.host import Host
from redistrio.server.runtime import Runtime
from redistrio.tasks import NoThreadError
from tests.simulation.model import EPOCH_MS, LIBRARIES, Stream, rounded
from tests.simulation.network import HOST
from tests.simulation.writes import UNTRACKED

# Other modules take these from here, so that only this one has to know where they live.
__all__ = ["Disk", "Exit", "NoThreadError", "SaveError", "StartupError"]

MACHINE = contextvars.ContextVar("machine")
"""The machine to which a task belongs."""


def _wall():
    return EPOCH_MS / 1000 + trio.current_time()


def now_ms():
    return int(_wall() * 1000)


class _Host(Host):
    def __init__(self, spawn, tag):
        self._spawn, self.file_tag = spawn, tag

    def spawn(self, job):
        return self._spawn(job)


class Server:
    """One run of a server, from its start to its end. Reading a property changes nothing in it."""

    def __init__(self, arguments, *, log, on_ready, spawn, tag, disk, random):
        self._runtime = runtime = Runtime(
            config=read_config(arguments),
            host=_Host(spawn, tag),
            log=Log(lambda level, line: log(line)),
            disk=disk,
            clock=Clock(_wall, trio.current_time),
            random=random,
        )
        runtime.listeners.opened = contextlib.nullcontext
        self.config = runtime.config
        # Unlike `nursery.start`, this tells us before any other task can take a step.
        status = SimpleNamespace(started=lambda: runtime.is_ready and on_ready())
        self.run = partial(runtime.run, status)
        self.accept = runtime.poller.connect
        self._keyspace = runtime.keyspace
        self._has_wrapped_handlers = False

    def signal(self, name):
        self._runtime.shutdown.signal = name
        self._runtime.shutdown.notice_signal()

    @property
    def is_closing(self):
        """Its stop has gone through, and it has closed its listeners."""
        return self._runtime.shutdown.is_stopped

    @property
    def has_connections(self):
        return bool(self._runtime.poller.connections)

    @property
    def master_port(self):
        return self.config.replicaof and self.config.replicaof.port

    @property
    def position(self):
        """Its place in a replication stream. None for a replica whose link is down."""
        stream, master_link = (
            self._runtime.replication.stream,
            self._runtime.replication.role.master_link,
        )
        return (stream.id, stream.offset) if not master_link or master_link.is_up else None

    @property
    def is_failing_over(self):
        return self._runtime.replication.role.failover is not None

    @property
    def has_first_aof(self):
        """The AOF is on, and its first rewrite has ended."""
        aof = self._runtime.persistence.aof
        return aof.is_on and not aof.awaits_first_base

    @property
    def trusts_its_aof(self):
        """The server holds that its AOF has every write."""
        return self._runtime.persistence.aof.is_complete and not self._runtime.state.aof_error

    @property
    def is_busy(self):
        return self._runtime.state.busy_error is not None

    @property
    def is_empty(self):
        return not self._keyspace.key_count()

    def info(self, section):
        lines = self._runtime.info.text({section}).splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def data(self):
        return _as_model(self._keyspace)

    def data_in(self, rdb_path):
        twin = self._keyspace.empty_twin()
        run_to_end(self._runtime.persistence.loading.from_rdb_file(twin, rdb_path))
        return _as_model(twin)

    def let_handlers_fail(self):
        """Put the places `handler before` and `handler after` around each write command."""
        if not self._has_wrapped_handlers:
            self._has_wrapped_handlers = True
            for bound in self._runtime.table.everything:
                if "write" in bound.command.flags:
                    bound.handler = _failing(bound.handler, "handler before", "handler after")


def _as_model(keyspace):
    data = {LIBRARIES: (keyspace.libraries[0].decode(), None)} if keyspace.libraries else {}
    for db in keyspace.databases:
        for key, value in db.stored_items():
            if not (name := key.decode()).startswith(UNTRACKED):
                data[db.number, name] = _value_as_model(value), rounded(db.expiry_of(key))
    return data


def _value_as_model(value):
    match type_name(value):
        case "string":
            return value.decode()
        case "list":
            return tuple(map(bytes.decode, value))
        case "set":
            return frozenset(map(bytes.decode, value))
        case "hash":
            return {field.decode(): text.decode() for field, text in value.items()}
        case "zset":
            return {member.decode(): score for member, score in value.items()}
    entries = tuple((split_id(id_)[0], tuple(map(bytes.decode, fields))) for id_, fields in value)
    if group := value.groups.get(b"group"):
        group = split_id(group.last_id)[0], frozenset(split_id(id_)[0] for id_ in group.pending)
    return Stream(entries, split_id(value.last_id)[0], group)


def never_block(job):
    """A job that writes to replicas waits on a socket in real time. Have it give up at once."""
    if isinstance(job, TransferJob):
        job._inlet = _ImpatientSocket(job._inlet)


class _ImpatientSocket:
    def __init__(self, socket):
        socket.setblocking(False)
        self._socket = socket

    def __getattr__(self, name):
        def call(*args):
            try:
                return getattr(self._socket, name)(*args)
            except BlockingIOError:
                raise TimeoutError from None

        return call


# Patches


def _machine():
    """The running task's machine. `MACHINE.get` fails in a greenlet, whose context is empty."""
    return trio.lowlevel.current_task().context.get(MACHINE)


def _failing(function, before=None, after=None):
    """`function`, with places before and after it at which a fault can strike."""

    def wrapper(*args, **options):
        machine = _machine()
        if machine and before:
            machine.faults.reach(before)
        result = function(*args, **options)
        if machine and after:
            machine.faults.reach(after)
        return result

    return wrapper


async def _dial(host, port, **options):
    machine = _machine()
    return SimpleNamespace(socket=await machine.network.dial(machine, port))


async def _sync_without_thread(sync):
    _machine().faults.reach("thread")
    with trio.CancelScope(shield=True):
        await trio.sleep(0.02)
    return sync()


async def _linger_without_thread(wait):
    with trio.move_on_after(LINGER_SECONDS):
        while _machine().server.has_connections:  # noqa: ASYNC110
            await trio.sleep(0.02)


class _Repeatable:
    """Stands in for the sources of chance, and of real time, that a `Runtime` is not given."""

    random = Random()
    ticks = itertools.count()


def _stopwatch():
    """Replaces `perf_counter`. It moves only when read, so time slices repeat on any machine."""
    return next(_Repeatable.ticks) * 1e-5


def _token_hex(size=32):
    return _Repeatable.random.randbytes(size).hex()


def make_repeatable(seed):
    """Call it within `patched`, before each history."""
    _Repeatable.random.seed(seed)
    _Repeatable.ticks = itertools.count()
    trio._core._run._r.seed(seed)


def _in_this_thread(function, elsewhere):
    """Other tests leave servers running in their threads, which must not draw from our sources."""
    ours = threading.get_ident()
    return lambda *args: (function if threading.get_ident() == ours else elsewhere)(*args)


@contextlib.contextmanager
def patched():
    order = Random()
    order.shuffle = _in_this_thread(order.shuffle, Random().shuffle)
    order.uniform = _in_this_thread(order.uniform, Random().uniform)
    stopwatch = _in_this_thread(_stopwatch, time.perf_counter)
    patches = [
        # trio keeps this switch for Hypothesis: the order of tasks then depends only on `_r`.
        (trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True),
        (trio._core._run, "_r", order),
        (trio, "open_tcp_stream", _dial),
        (peer, "format_address", lambda address: f"{HOST}:0"),
        (secrets, "token_hex", _in_this_thread(_token_hex, secrets.token_hex)),
        (aof_writer, "run_in_own_thread", _sync_without_thread),
        (shutdown, "run_in_own_thread", _linger_without_thread),
        (Replica, "__hash__", lambda replica: replica.client.id),  # Sets of them are iterated.
        (Database, "changed", _failing(Database.changed, "handler amid")),
        (BatchEncoder, "encode", _failing(BatchEncoder.encode, after="journal")),
        (RequestReader, "feed", _failing(RequestReader.feed, "receive")),
        (jobs, "write_rdb", _failing(jobs.write_rdb, "save", "save")),
        (jobs, "write_commands", _failing(jobs.write_commands, "save", "save")),
    ]
    for name, module in list(sys.modules.items()):
        is_ours = name == "time" or name.startswith("redistrio.")
        if is_ours and "perf_counter" in vars(module):
            patches.append((module, "perf_counter", stopwatch))
    with contextlib.ExitStack() as stack:
        for owner, name, replacement in patches:
            stack.enter_context(mock.patch.object(owner, name, replacement))
        yield
