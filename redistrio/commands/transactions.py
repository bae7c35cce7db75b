"""MULTI, EXEC and WATCH."""

from redistrio.core import transactions
from redistrio.core.block import Block
from redistrio.core.client import Client, Transaction
from redistrio.core.command import Family
from redistrio.core.dispatch import Dispatcher
from redistrio.core.keyspec import Keys
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import NULL_ARRAY, OK, Reply
from redistrio.protocol.requests import Request

family = Family("transactions", acl="transaction")

_FLAGS = "noscript loading stale fast allow_busy"


@family.command("MULTI", "Start queueing a transaction", since="1.2.0", arity=1, flags=_FLAGS)
def multi(db: Database, client: Client, args: Request) -> Reply:
    if client.transaction:
        raise CommandError("MULTI calls can not be nested")
    client.transaction = Transaction()
    return OK


@family.command("DISCARD", "Drop the queued transaction", since="2.0.0", arity=1, flags=_FLAGS)
def discard(db: Database, client: Client, args: Request) -> Reply:
    if not client.transaction:
        raise CommandError("DISCARD without MULTI")
    transactions.discard(client)
    return OK


@family.command(
    "EXEC",
    "Run the queued transaction",
    since="1.2.0",
    arity=1,
    flags="noscript loading stale skip_slowlog",
)
def exec_(dispatcher: Dispatcher, client: Client, args: Request) -> Reply:
    transaction = client.transaction
    if not transaction:
        raise CommandError("EXEC without MULTI")
    try:
        if transaction.doomed:
            raise CommandError("Transaction discarded because of previous errors.", "EXECABORT")
        if transactions.is_watch_broken(client):
            return NULL_ARRAY
        transactions.unwatch(client)
        replies = [
            dispatcher.call_queued(bound, client, queued) for bound, queued in transaction.queued
        ]
    finally:
        transactions.discard(client)
    return [reply.in_transaction if isinstance(reply, Block) else reply for reply in replies]


@family.command(
    "WATCH key [key ...]",
    "Make the next transaction fail if these keys change first",
    since="2.2.0",
    arity=-2,
    flags=_FLAGS,
    keys=Keys("RO", last=-1),
)
def watch(db: Database, client: Client, args: Request) -> Reply:
    if client.transaction:
        raise CommandError("WATCH inside MULTI is not allowed")
    for key in args[1:]:
        transactions.watch(client, key)
    return OK


@family.command("UNWATCH", "Stop watching all keys", since="2.2.0", arity=1, flags=_FLAGS)
def unwatch(db: Database, client: Client, args: Request) -> Reply:
    transactions.unwatch(client)
    return OK
