"""A base file made of plain commands, for `aof-use-rdb-preamble no`."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.set.value import SetValue
from redistrio.datatypes.stream.aof import stream_commands
from redistrio.datatypes.stream.value import StreamValue
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.formats.rdb.writer import Snapshot
from redistrio.keyspace.value import String, Value
from redistrio.protocol.numbers import format_float
from redistrio.protocol.requests import Request

_WORDS_PER_COMMAND = 128
_BLOCK = 256 * 1024

_Command = Sequence[String]


def write_commands(
    snapshot: Snapshot,
    write: Callable[[bytes], object],
    after_keys: Callable[[int], object],
) -> None:
    buffer = bytearray()

    def add(command: _Command) -> None:
        """A large argument goes out in slices: there may be no memory for a second copy."""
        buffer.extend(b"*%d\r\n" % len(command))
        for word in command:
            if len(word) < _BLOCK:
                buffer.extend(b"$%d\r\n%b\r\n" % (len(word), bytes(word)))
                continue
            write(b"%b$%d\r\n" % (bytes(buffer), len(word)))
            for start in range(0, len(word), _BLOCK):
                write(bytes(word[start : start + _BLOCK]))
            buffer[:] = b"\r\n"
        if len(buffer) >= _BLOCK:
            write(bytes(buffer))
            buffer.clear()

    for library in snapshot.libraries:
        add([b"FUNCTION", b"LOAD", library])
    for number, data, expires in snapshot.databases:
        add([b"SELECT", b"%d" % number])
        for key, value in data.items():
            for command in _rebuilding(key, value):
                add(command)
            if key in expires:
                add([b"PEXPIREAT", key, b"%d" % expires[key]])
            after_keys(1)
    write(bytes(buffer))


def _rebuilding(key: bytes, value: Value) -> Iterable[_Command]:
    if isinstance(value, String):
        return [[b"SET", key, value]]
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
