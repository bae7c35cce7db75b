"""SORT: order the elements of a list, set or sorted set, and look other keys up by them."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from operator import itemgetter
from typing import TypeAlias

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.set.value import SetValue
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC, LIST
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError, syntax_error, wrong_type
from redistrio.protocol.numbers import as_float
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("generic", acl="set sortedset list dangerous")

_Sortable: TypeAlias = ListValue | SetValue | SortedSetValue
_Lookup: TypeAlias = Callable[[bytes], bytes | None]

_SYNTAX = (
    "key [BY pattern] [LIMIT offset:integer count:integer]"
    " [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]"
)
_OPERAND_COUNTS = {b"BY": 1, b"GET": 1, b"LIMIT": 2}
_SORTED_KEY = Keys("RO access")
_PATTERN_KEYS = Keys(
    "RO access",
    unknown=True,
    notes="For the optional BY/GET keyword. It is marked 'unknown' because the key names derive"
    " from the content of the key we sort",
)
_STORE_KEY = Keys(
    "OW update",
    unknown=True,
    notes="For the optional STORE keyword. It is marked 'unknown' because the keyword can appear"
    " anywhere in the argument array",
)


@dataclass(slots=True)
class _SortOptions:
    by: bytes | None = None
    unsorted: bool = False
    """Whether some BY pattern had no `*`. That turns sorting off even if another BY follows."""
    descending: bool = False
    alpha: bool = False
    offset: int = 0
    count: int = -1
    gets: list[bytes] = field(default_factory=list)
    store: bytes | None = None

    def window(self, length: int) -> range:
        """The positions that LIMIT leaves."""
        positions = range(length)[max(0, self.offset) :]
        return positions if self.count < 0 else positions[: self.count]


def _parse_options(words: Arguments, *, may_store: bool) -> _SortOptions:
    options = _SortOptions()
    while words:
        match words.keyword():
            case b"ASC" | b"DESC" as order:
                options.descending = order == b"DESC"
            case b"ALPHA":
                options.alpha = True
            case b"LIMIT" if len(words) >= 2:
                options.offset, options.count = words.integer(), words.integer()
            case b"BY":
                options.by = words.take()
                options.unsorted |= b"*" not in options.by
            case b"GET":
                options.gets.append(words.take())
            case b"STORE" if may_store:
                options.store = words.take()
            case _:
                raise syntax_error()
    return options


def _compile_pattern(db: Database, pattern: bytes) -> _Lookup:
    """`#` is the element itself, `a*b` a string named after it, `a*b->f` a field of such a hash."""
    if pattern == b"#":
        return lambda element: element
    prefix, star, suffix = pattern.partition(b"*")
    if not star:
        return lambda element: None
    hash_suffix, _, hash_field = suffix.partition(b"->")

    def from_hash(element: bytes) -> bytes | None:
        value = db.lookup_read(prefix + element + hash_suffix)
        return value.table.get(hash_field) if type(value) is HashValue else None

    def from_string(element: bytes) -> bytes | None:
        value = db.lookup_read(prefix + element + suffix)
        return bytes(value) if isinstance(value, String) else None

    return from_hash if hash_field else from_string


def _score(weight: bytes | None) -> float:
    """Unlike other commands, SORT takes leading space, stops at a NUL and reads nothing as 0."""
    text = weight and weight.partition(b"\0")[0]
    if not text:
        return 0.0
    score = as_float(text.lstrip())
    if score is None or 0 < abs(score) < sys.float_info.min:
        raise CommandError("One or more scores can't be converted into double")
    return score


def _alphabetical(weight: bytes | None) -> tuple[bytes, ...]:
    """Return a sort key by which a missing weight comes before an empty one."""
    return () if weight is None else (weight,)


def _in_own_order(value: _Sortable, window: range, *, descending: bool) -> list[bytes]:
    """Return the elements in `window`, unsorted.

    DESC has no effect on a set, which has no order.
    """
    if isinstance(value, SetValue):
        return list(islice(value, window.start, window.stop))
    if descending:
        window = range(len(value) - window.stop, len(value) - window.start)
    if isinstance(value, ListValue):
        elements = value.between(window.start, window.stop)
    else:
        elements = value.members_at(window)
    return elements[::-1] if descending else elements


def _in_sorted_order(db: Database, value: _Sortable, options: _SortOptions) -> list[bytes]:
    elements = _in_own_order(value, range(len(value)), descending=False)
    reverse = options.descending
    if options.alpha and options.by is None:
        return sorted(elements, reverse=reverse)
    if value.encoding == "hashtable" and options.alpha:
        # Ties keep their order, and a replica's copy of the set may have another.
        elements.sort()
    weights = list(map(_compile_pattern(db, options.by or b"#"), elements))
    if options.alpha:
        labelled = zip(map(_alphabetical, weights), elements, strict=True)
        return [element for _, element in sorted(labelled, key=itemgetter(0), reverse=reverse)]
    scored = zip(map(_score, weights), elements, strict=True)
    return [element for _, element in sorted(scored, reverse=reverse)]


def _select(db: Database, key: bytes, options: _SortOptions, *, in_script: bool) -> list[bytes]:
    value = db.lookup_read(key)
    if value is None:
        return []
    if not isinstance(value, _Sortable):
        raise wrong_type()
    if isinstance(value, SortedSetValue):
        value.is_compact = False  # As in Redis, where OBJECT ENCODING shows it.
    window = options.window(len(value))
    if not options.unsorted:
        elements = _in_sorted_order(db, value, options)
    elif isinstance(value, SetValue) and (options.store is not None or in_script):
        # What is stored, or a script may store, has to come out the same when it is replayed.
        elements = sorted(value, reverse=options.descending)
    else:
        return _in_own_order(value, window, descending=options.descending)
    return elements[window.start : window.stop]


def _store(db: Database, key: bytes, elements: list[bytes]) -> int:
    if elements:
        db.put(key, ListValue(elements))
        db.changed(key, LIST, "sortstore", len(elements))
    elif db.remove(key):
        db.changed(key, GENERIC, "del")
    return len(elements)


def _sort(db: Database, client: Client, key: bytes, options: _SortOptions) -> Reply:
    elements = _select(db, key, options, in_script=client.caller is not None)
    lookups = [_compile_pattern(db, pattern) for pattern in options.gets or [b"#"]]
    found = [lookup(element) for element in elements for lookup in lookups]
    if options.store is None:
        return found
    return _store(db, options.store, [item or b"" for item in found])


def _keys_of_sort(args: Request) -> FoundKeys:
    """Only the last STORE counts, and an operand that reads "store" is not one."""
    stored: FoundKeys = []
    at = 2
    while at < len(args) - 1:
        word = args[at].upper()
        at += 1 + _OPERAND_COUNTS.get(word, 0)
        if word == b"STORE":
            stored = [(at, _STORE_KEY.flags)]
            at += 1
    return [(1, _SORTED_KEY.flags), *stored]


@family.command(
    f"SORT {_SYNTAX} [STORE destination:key]",
    "Sort the elements of a list, set or sorted set, and get or store the result",
    since="1.0.0",
    arity=-2,
    flags="write denyoom",
    keys=(_SORTED_KEY, _PATTERN_KEYS, _STORE_KEY),
    find_keys=_keys_of_sort,
)
def sort(db: Database, client: Client, args: Request) -> Reply:
    return _sort(db, client, args[1], _parse_options(Arguments(args, 2), may_store=True))


@family.command(
    f"SORT_RO {_SYNTAX}",
    "Get the elements of a list, set or sorted set in sorted order",
    since="7.0.0",
    arity=-2,
    flags="readonly",
    keys=(_SORTED_KEY, _PATTERN_KEYS),
    find_keys=lambda args: [(1, _SORTED_KEY.flags)],
)
def sort_ro(db: Database, client: Client, args: Request) -> Reply:
    return _sort(db, client, args[1], _parse_options(Arguments(args, 2), may_store=False))
