"""Looking at a sorted set in no particular order: by cursor, or at random."""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.sampling import parse_count, random_elements
from redistrio.datatypes.scanning import scan_elements
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.protocol.numbers import format_float
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("sorted-set", acl="sortedset")

_READ = Keys("RO access")
_LARGEST_LISTPACK_INTEGER_SCORE = 2**62


@family.command(
    "ZRANDMEMBER key [count:integer [WITHSCORES]]",
    "Get members of a sorted set at random",
    since="6.2.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def zrandmember(db: Database, client: Client, args: Request) -> Reply:
    count, with_scores = parse_count(args, b"WITHSCORES")
    detail = SortedSetValue.score if with_scores else None
    return random_elements(db.read(args[1], SortedSetValue), db.random, count, detail)


@family.command(
    "ZSCAN key cursor:integer [MATCH pattern] [COUNT count:integer]",
    "List the members and scores of a sorted set a few at a time",
    since="2.8.0",
    arity=-3,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def zscan(db: Database, client: Client, args: Request) -> Reply:
    return scan_elements(lambda key: db.read(key, SortedSetValue), args, _score_as_stored)


def _score_as_stored(value: SortedSetValue, member: bytes) -> bytes:
    """A string even in RESP3. Redis shows a listpack's whole numbers without an exponent."""
    score = value.table[member]
    if value.is_compact and score.is_integer() and abs(score) <= _LARGEST_LISTPACK_INTEGER_SCORE:
        return b"%d" % score
    return format_float(score)
