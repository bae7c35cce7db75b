"""MEMORY: what the data takes."""

import sys

from redistrio.engine.arguments import Arguments
from redistrio.engine.client import Client
from redistrio.engine.command import Family
from redistrio.engine.keyspec import Keys
from redistrio.keyspace.database import Database
from redistrio.keyspace.size import estimate_size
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
    key, words, samples = args[2], Arguments(args, 3), 5
    while words:
        words.one_of(b"SAMPLES")
        samples = words.integer()
        if samples < 0:
            raise syntax_error()
    if key not in db.data:
        return None
    share_of_table = sys.getsizeof(db.data) // len(db.data)
    return share_of_table + sys.getsizeof(key) + estimate_size(db.data[key], samples)
