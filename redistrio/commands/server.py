"""Saving, stopping and asking about the server."""

from collections.abc import Collection
from typing import Protocol

from redistrio.config.kinds import ShutdownFlags
from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.features.monitoring.info import Info
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.persistence.saver import Saver
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.replies import OK, Reply, Status, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server")

_ALREADY_SAVING = "Background save already in progress"


class Stopper(Protocol):
    def request_for(self, client: Client, flags: Collection[str]) -> Reply:
        """The reply to a SHUTDOWN with these flags."""

    def abort(self) -> bool:
        """Whether there was anything to abort."""


@family.command(
    "SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT] [FAILOVER] [SAFE]",
    "Wait for replicas, save the data and stop, or stay up if saving fails",
    since="1.0.0",
    arity=-1,
    flags="admin noscript loading stale no_multi allow_busy",
)
def shutdown(stopper: Stopper, client: Client, args: Request) -> Reply:
    flags = {to_text(word.lower()) for word in args[1:]}
    if flags == {"abort"}:
        if not stopper.abort():
            raise CommandError("No shutdown in progress.")
        return OK
    if not ShutdownFlags.go_together(flags):
        raise syntax_error()
    return stopper.request_for(client, flags)


@family.command(
    "SAVE",
    "Write the RDB file, holding up all clients",
    since="1.0.0",
    arity=1,
    flags="admin noscript no_async_loading no_multi",
)
def save(saver: Saver, client: Client, args: Request) -> Reply:
    if saver.is_saving:
        raise CommandError(_ALREADY_SAVING)
    if not saver.save():
        raise CommandError("")
    return OK


@family.command(
    "BGSAVE [SCHEDULE | CANCEL]",
    "Write the RDB file in the background, or cancel that",
    since="1.0.0",
    arity=-1,
    flags="admin noscript no_async_loading",
)
def bgsave(saver: Saver, client: Client, args: Request) -> Reply:
    words = Arguments(args, 1)
    if words.accept(b"CANCEL"):
        words.finish()
        return _cancel_bgsave(saver)
    may_wait = words.accept(b"SCHEDULE")
    words.finish()
    if saver.is_saving:
        raise CommandError(_ALREADY_SAVING)
    # A snapshot taken in a transaction would hold half of it.
    if client.transaction or saver.children.child:
        if not (client.transaction or may_wait):
            raise CommandError(
                "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE"
                " SCHEDULE in order to schedule a BGSAVE whenever possible."
            )
        saver.scheduled = True
        return Status("Background saving scheduled")
    if not saver.start_background():
        raise CommandError("")
    return Status("Background saving started")


def _cancel_bgsave(saver: Saver) -> Reply:
    if saver.is_saving:
        saver.cancel_running()
        return Status("Background saving cancelled")
    if saver.scheduled:
        saver.cancel_scheduled()
        return Status("Scheduled background saving cancelled")
    raise CommandError("Background saving is currently not in progress or scheduled")


@family.command(
    "BGREWRITEAOF",
    "Replace the append-only file by a compact one, in the background",
    since="1.0.0",
    arity=1,
    flags="admin noscript no_async_loading",
)
def bgrewriteaof(aof: AofManager, client: Client, args: Request) -> Reply:
    if aof.is_rewriting:
        raise CommandError("Background append only file rewriting already in progress")
    if client.transaction or aof.children.child:
        aof.scheduled = True
        return Status("Background append only file rewriting scheduled")
    if not aof.start_rewrite():
        raise CommandError(
            "Can't execute an AOF background rewriting. Please check the server logs for more"
            " information."
        )
    return Status("Background append only file rewriting started")


@family.command(
    "LASTSAVE",
    "Get the Unix time of the last successful save",
    since="1.0.0",
    arity=1,
    flags="loading stale fast",
    acl="admin dangerous",
    tips="nondeterministic_output",
)
def lastsave(saver: Saver, client: Client, args: Request) -> Reply:
    return saver.last_save_time


@family.command(
    "INFO [section [section ...]]",
    "Get facts and figures about the server",
    since="1.0.0",
    arity=-1,
    flags="loading stale",
    acl="dangerous",
    tips="nondeterministic_output request_policy:all_shards response_policy:special",
)
def info(report: Info, client: Client, args: Request) -> Reply:
    return Verbatim(report.text({to_text(word.lower()) for word in args[1:]} or {"default"}))


@family.command(
    "TIME",
    "Get the server's Unix time, in seconds and microseconds",
    since="2.6.0",
    arity=1,
    flags="loading stale fast",
    tips="nondeterministic_output",
)
def time(db: Database, client: Client, args: Request) -> Reply:
    return [b"%d" % part for part in divmod(int(db.clock.wall() * 1e6), 10**6)]
