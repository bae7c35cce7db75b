"""Adding, listing and removing the entries of a stream."""

from dataclasses import dataclass

from redistrio.config.settings import Config
from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.stream.groups import note_change
from redistrio.datatypes.stream.ids import (
    MAX_ID,
    SEQUENCE_BITS,
    entries_reply,
    format_id,
    parse_end,
    parse_id,
    parse_start,
)
from redistrio.datatypes.stream.nodes import MAX_NODE_BYTES
from redistrio.datatypes.stream.value import StreamValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import STREAM
from redistrio.protocol.errors import CommandError, no_such_key, syntax_error, wrong_arity
from redistrio.protocol.numbers import INT64_MAX
from redistrio.protocol.replies import NULL_ARRAY, OK, Reply
from redistrio.protocol.requests import Request

TRIM_SYNTAX = "<MAXLEN | MINID> [= | ~] threshold [LIMIT count:integer]"

# How much `~` removes in one go, unless LIMIT says otherwise.
_DEFAULT_NODES = 100
_DEFAULT_WITHOUT_NODE_SIZE = 10_000
_DEFAULT_AT_MOST = 1_000_000


family = Family("stream", acl="stream")


# The trimming options that XADD and XTRIM share


@dataclass(slots=True)
class Trim:
    """The MAXLEN or MINID options of XADD or XTRIM, and the trimming that they ask for."""

    strategy: bytes = b""
    threshold: int = 0
    approximate: bool = False
    limit: int | None = None
    """The LIMIT option, if it was given. 0 means no limit."""

    def take_option(self, keyword: bytes, words: Arguments) -> bool:
        """Parse the option that `keyword` starts, and return False if it is not about trimming."""
        if keyword not in (b"MAXLEN", b"MINID", b"LIMIT") or not words:
            return False
        if keyword == b"LIMIT":
            self.limit = _non_negative(words, "LIMIT")
            return True
        if self.strategy:
            raise _misuse("MAXLEN and MINID options at the same time are not compatible")
        if len(words) > 1 and not words.accept(b"="):
            self.approximate = words.accept(b"~")
        by_id = keyword == b"MINID"
        self.threshold = parse_id(words.take()) if by_id else _non_negative(words, "MAXLEN")
        self.strategy = keyword
        return True

    def check(self, db: Database, *, needs_strategy: bool) -> None:
        if self.limit and not self.strategy:
            raise _misuse("LIMIT cannot be used without specifying a trimming strategy")
        if needs_strategy and not self.strategy:
            raise _misuse("XTRIM must be called with a trimming strategy")
        # Redis journals `~ ... LIMIT n` as `= ... LIMIT n`, and ignores the limit on replay.
        if self.limit is not None and not self.approximate and not db.is_replaying:
            raise _misuse("LIMIT cannot be used without the special ~ option")

    def apply(self, stream: StreamValue, config: Config) -> int:
        """Trim the stream, and return the number of entries removed."""
        budget = self._budget(config) if self.approximate else None
        if self.strategy == b"MAXLEN":
            return stream.trim_to_length(self.threshold, node_budget=budget)
        return stream.trim_before(self.threshold, node_budget=budget)

    def exact_form(self, trimmed: StreamValue) -> tuple[bytes, ...]:
        """The options that have the same effect on a server whose nodes are cut differently."""
        if self.strategy == b"MAXLEN":
            return b"MAXLEN", b"=", b"%d" % (len(trimmed) if self.approximate else self.threshold)
        least_kept = (trimmed.first_id or MAX_ID) if self.approximate else self.threshold
        return b"MINID", b"=", format_id(least_kept)

    def _budget(self, config: Config) -> int:
        if self.limit is not None:
            return self.limit or INT64_MAX
        entries = _DEFAULT_NODES * config.stream_node_max_entries
        return min(entries or _DEFAULT_WITHOUT_NODE_SIZE, _DEFAULT_AT_MOST)


def _non_negative(words: Arguments, option: str) -> int:
    number = words.integer()
    if number < 0:
        raise CommandError(f"The {option} argument must be >= 0.")
    return number


def _misuse(problem: str) -> CommandError:
    return CommandError(f"syntax error, {problem}")


# The commands


@family.command(
    f"XADD key [NOMKSTREAM] [{TRIM_SYNTAX}] <* | id> field value [field value ...]",
    "Append an entry to a stream, and optionally trim it",
    since="5.0.0",
    arity=-5,
    flags="write denyoom fast",
    keys=Keys(
        "RW update", notes="UPDATE instead of INSERT because of the optional trimming feature"
    ),
    tips="nondeterministic_output",
)
def xadd(db: Database, client: Client, args: Request) -> Reply:
    key, words, trim, may_create = args[1], Arguments(args, 2), Trim(), True
    wanted = b"*"
    while words and (word := words.take()) != b"*":
        keyword = word.upper()
        if keyword == b"NOMKSTREAM":
            may_create = False
        elif not trim.take_option(keyword, words):
            wanted = word
            break
    # `ms-*` leaves the sequence number to us, and `*` the time as well.
    if wanted == b"*":
        id_ = db.clock.ms << SEQUENCE_BITS
    else:
        id_ = parse_id(wanted[:-1] + b"0" if wanted.endswith(b"-*") else wanted)
    is_exact = not wanted.endswith(b"*")
    trim.check(db, needs_strategy=False)
    fields = words.rest()
    if not fields or len(fields) % 2:
        raise wrong_arity("xadd")
    if is_exact and not id_:
        raise CommandError("The ID specified in XADD must be greater than 0-0")

    stream = db.find(key, StreamValue)
    if stream is None and not may_create:
        return None
    last_id = 0 if stream is None else stream.last_id
    if id_ <= last_id:
        id_ = _id_after(last_id, id_, wanted)
    if sum(map(len, fields)) > MAX_NODE_BYTES:
        raise CommandError("Elements are too large to be stored")
    if stream is None:
        db.put(key, stream := StreamValue())
    stream.append(id_, fields, db.config)
    db.changed(key, STREAM, "xadd")
    if trim.strategy and trim.apply(stream, db.config):
        db.changed(key, STREAM, "xtrim", 0)
    reply = format_id(id_)
    trimming = trim.exact_form(stream) if trim.strategy else ()
    db.propagate(b"XADD", key, *trimming, reply, *fields)
    return reply


def _id_after(last_id: int, too_low: int, wanted: bytes) -> int:
    """Return the id after `last_id`, if the `*` in `wanted` allows it, or raise `CommandError`."""
    if last_id == MAX_ID:
        raise CommandError(
            "The stream has exhausted the last possible ID, unable to add more items"
        )
    same_ms = too_low >> SEQUENCE_BITS == (last_id + 1) >> SEQUENCE_BITS
    if wanted == b"*" or (same_ms and wanted.endswith(b"-*")):
        return last_id + 1
    raise CommandError(
        "The ID specified in XADD is equal or smaller than the target stream top item"
    )


@family.command(
    f"XTRIM key {TRIM_SYNTAX}",
    "Remove the oldest entries of a stream",
    since="5.0.0",
    arity=-4,
    flags="write",
    keys=Keys("RW delete"),
    tips="nondeterministic_output",
)
def xtrim(db: Database, client: Client, args: Request) -> Reply:
    key, words, trim = args[1], Arguments(args, 2), Trim()
    while words:
        if not trim.take_option(words.keyword(), words):
            raise syntax_error()
    trim.check(db, needs_strategy=True)
    stream = db.find(key, StreamValue)
    if stream is None:
        return 0
    removed = trim.apply(stream, db.config)
    if removed:
        db.changed(key, STREAM, "xtrim", removed)
        db.propagate(b"XTRIM", key, *trim.exact_form(stream))
    return removed


@family.command(
    "XDEL key id [id ...]",
    "Remove entries from a stream by id",
    since="5.0.0",
    arity=-3,
    flags="write fast",
    keys=Keys("RW delete"),
)
def xdel(db: Database, client: Client, args: Request) -> Reply:
    stream = db.find(args[1], StreamValue)
    if stream is None:
        return 0
    ids = [parse_id(word) for word in args[2:]]
    removed = sum(map(stream.delete, ids))
    if removed:
        db.changed(args[1], STREAM, "xdel", removed)
    return removed


@family.command(
    "XSETID key last-id [ENTRIESADDED entries_added:integer] [MAXDELETEDID max_deleted_entry_id]",
    "Set the last id and the counters of a stream",
    since="5.0.0",
    arity=-3,
    flags="write denyoom fast",
    keys=Keys("RW update"),
)
def xsetid(db: Database, client: Client, args: Request) -> Reply:
    last_id, words = parse_id(args[2]), Arguments(args, 3)
    entries_added, max_deleted_id = None, 0
    while words:
        if words.one_of(b"ENTRIESADDED", b"MAXDELETEDID") == b"ENTRIESADDED":
            if (entries_added := words.integer()) < 0:
                raise CommandError("entries_added must be positive")
        elif last_id < (max_deleted_id := parse_id(words.take())):
            raise _too_small("ID", "provided max_deleted_entry_id")
    stream = db.find(args[1], StreamValue)
    if stream is None:
        raise no_such_key()
    if last_id < stream.top_id:
        raise _too_small("ID", "target stream top item")
    if entries_added is not None:
        if entries_added < len(stream):
            raise _too_small("entries_added", "target stream length")
        stream.entries_added = entries_added
    stream.last_id = last_id
    stream.max_deleted_id = max_deleted_id or stream.max_deleted_id
    note_change(db, args[1], "xsetid")
    return OK


def _too_small(argument: str, bound: str) -> CommandError:
    return CommandError(f"The {argument} specified in XSETID is smaller than the {bound}")


@family.command(
    "XLEN key",
    "Count the entries of a stream",
    since="5.0.0",
    arity=2,
    flags="readonly fast",
    keys=Keys("RO"),
)
def xlen(db: Database, client: Client, args: Request) -> Reply:
    return len(db.read(args[1], StreamValue) or ())


@family.command(
    "XRANGE key start end [COUNT count:integer]",
    "List the entries between two ids, oldest first",
    since="5.0.0",
    arity=-4,
    flags="readonly",
    keys=Keys("RO access"),
)
def xrange(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, parse_start(args[2]), parse_end(args[3]), reverse=False)


@family.command(
    "XREVRANGE key end start [COUNT count:integer]",
    "List the entries between two ids, newest first",
    since="5.0.0",
    arity=-4,
    flags="readonly",
    keys=Keys("RO access"),
)
def xrevrange(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, parse_start(args[3]), parse_end(args[2]), reverse=True)


def _range(db: Database, args: Request, start: int, end: int, *, reverse: bool) -> Reply:
    words, count = Arguments(args, 4), None
    while words:
        words.one_of(b"COUNT")
        count = words.integer()
    stream = db.read(args[1], StreamValue)
    if stream is None:
        return []
    if count is not None and count <= 0:
        return NULL_ARRAY
    walk = stream.newest if reverse else stream.oldest
    return entries_reply(walk(start, end, count or len(stream)))
