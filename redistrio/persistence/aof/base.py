"""A base file made of plain commands, for `aof-use-rdb-preamble no`."""

import itertools
from collections.abc import Callable, Iterable, Iterator

from redistrio.keyspace.values.base import String, Value
from redistrio.keyspace.values.hashes import HashValue
from redistrio.keyspace.values.lists import ListValue
from redistrio.keyspace.values.sets import SetValue
from redistrio.keyspace.values.sorted_sets import SortedSetValue
from redistrio.keyspace.values.streams import StreamValue
from redistrio.persistence.aof.stream_commands import stream_commands
from redistrio.persistence.rdb.writer import Snapshot
from redistrio.protocol.numbers import format_float
from redistrio.protocol.replies import encode
from redistrio.protocol.requests import Request

_WORDS_PER_COMMAND = 128
_BLOCK = 256 * 1024


def write_commands(
    snapshot: Snapshot,
    write: Callable[[bytes], object],
    after_keys: Callable[[int], object],
) -> None:
    buffer = bytearray()
    for library in snapshot.libraries:
        buffer += encode([b"FUNCTION", b"LOAD", library], resp3=False)
    for number, data, expires in snapshot.databases:
        buffer += encode([b"SELECT", b"%d" % number], resp3=False)
        for key, value in data.items():
            for command in _rebuilding(key, value):
                buffer += encode(command, resp3=False)
                if len(buffer) >= _BLOCK:
                    write(bytes(buffer))
                    buffer.clear()
            if key in expires:
                buffer += encode([b"PEXPIREAT", key, b"%d" % expires[key]], resp3=False)
            after_keys(1)
    write(bytes(buffer))


def _rebuilding(key: bytes, value: Value) -> Iterable[Request]:
    if isinstance(value, String):
        return [[b"SET", key, bytes(value)]]
    match value:
        case ListValue():
            return _in_pieces(b"RPUSH", key, iter(value))
        case SetValue():
            return _in_pieces(b"SADD", key, iter(value))
        case HashValue():
            return _in_pieces(b"HMSET", key, itertools.chain.from_iterable(value.items()))
        case SortedSetValue():
            pairs = ((format_float(score), member) for member, score in value.items())
            return _in_pieces(b"ZADD", key, itertools.chain.from_iterable(pairs))
        case StreamValue():
            return stream_commands(key, value)
    raise TypeError(f"no commands rebuild a {value.type_name}")


def _in_pieces(name: bytes, key: bytes, words: Iterator[bytes]) -> Iterator[Request]:
    while piece := list(itertools.islice(words, _WORDS_PER_COMMAND)):
        yield [name, key, *piece]
