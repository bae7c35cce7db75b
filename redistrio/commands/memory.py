"""MEMORY: what the data takes."""

from redistrio.engine.arguments import Arguments
from redistrio.engine.client import Client
from redistrio.engine.command import Family
from redistrio.engine.keyspec import Keys
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import syntax_error
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("server")
family.container("MEMORY", "Inspect the use of memory", since="4.0.0")


@family.command(
    "MEMORY USAGE key [SAMPLES count]",
    "Estimate the bytes that a key and its value take",
    since="4.0.0",
    arity=-3,
    flags="readonly",
    keys=Keys("RO", at=2),
)
def memory_usage(db: Database, client: Client, args: Request) -> Reply:
    """Every element is counted as it comes and goes, so there is no need for samples."""
    key, words = args[2], Arguments(args, 3)
    while words:
        words.one_of(b"SAMPLES")
        if words.integer() < 0:
            raise syntax_error()
    return db.footprint.of_key(key, db.data[key]) if key in db.data else None
