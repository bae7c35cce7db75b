"""Commands on whole databases."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.features.persistence.saver import Saver
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.numbers import INT32_MAX, INT32_MIN, parse_int_between
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request

family = Family("server", acl="keyspace dangerous")

_ON_ALL_SHARDS = "request_policy:all_shards response_policy:all_succeeded"


def _is_async(db: Database, args: Request) -> bool:
    words = Arguments(args, 1)
    if not words:
        return db.config.lazyfree_lazy_user_flush
    mode = words.one_of(b"ASYNC", b"SYNC")
    words.finish()
    return mode == b"ASYNC"


@family.command(
    "DBSIZE",
    "Count the keys of the current database",
    since="1.0.0",
    arity=1,
    flags="readonly fast",
    acl="keyspace",
    tips="request_policy:all_shards response_policy:agg_sum",
)
def dbsize(db: Database, client: Client, args: Request) -> Reply:
    return db.key_count


@family.command(
    "FLUSHDB [ASYNC | SYNC]",
    "Delete all keys of the current database",
    since="1.0.0",
    arity=-1,
    flags="write",
    tips=_ON_ALL_SHARDS,
)
def flushdb(keyspace: Keyspace, client: Client, args: Request) -> Reply:
    keyspace.clear(db := client.db, lazily=_is_async(db, args))
    # Journal it even if the database was empty, since a replica's copy may not be.
    db.propagate(*args)
    return OK


@family.command(
    "FLUSHALL [ASYNC | SYNC]",
    "Delete all keys of all databases",
    since="1.0.0",
    arity=-1,
    flags="write",
    tips=_ON_ALL_SHARDS,
)
def flushall(saver: Saver, client: Client, args: Request) -> Reply:
    saver.keyspace.clear(lazily=_is_async(client.db, args))
    client.db.propagate(*args)
    saver.cancel_background()
    if saver.keyspace.config.save and not client.db.is_replaying:
        # A snapshot taken in a transaction or script would hold half of it.
        if client.transaction or client.caller:
            saver.scheduled = True
        else:
            saver.save()
    return OK


@family.command(
    "SWAPDB index1:integer index2:integer",
    "Exchange the contents of two databases",
    since="4.0.0",
    arity=3,
    flags="write fast",
)
def swapdb(keyspace: Keyspace, client: Client, args: Request) -> Reply:
    first = parse_int_between(args[1], INT32_MIN, INT32_MAX, "invalid first DB index")
    second = parse_int_between(args[2], INT32_MIN, INT32_MAX, "invalid second DB index")
    keyspace.swap_databases(keyspace.database(first), keyspace.database(second))
    return OK
