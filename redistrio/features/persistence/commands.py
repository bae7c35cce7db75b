"""SAVE, BGSAVE, BGREWRITEAOF and LASTSAVE."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.persistence.saver import Saver
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request

family = Family("server")

_ALREADY_SAVING = "Background save already in progress"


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
