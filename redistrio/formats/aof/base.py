"""A base file made of plain commands, for `aof-use-rdb-preamble no`."""

import itertools
from collections.abc import Callable, Iterable, Iterator

from redistrio.formats.rdb.writer import Snapshot
from redistrio.keyspace.value_type import RewriteCommand

_WORDS_PER_COMMAND = 128
_BLOCK = 256 * 1024


def write_commands(
    snapshot: Snapshot,
    write: Callable[[bytes], object],
    after_keys: Callable[[int], object],
) -> None:
    """Write the commands that rebuild `snapshot`, calling `after_keys(1)` after each key."""
    buffer = bytearray()

    def add(command: RewriteCommand) -> None:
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
            for command in snapshot.value_types.of(value).rewrite_commands(key, value):
                add(command)
            if key in expires:
                add([b"PEXPIREAT", key, b"%d" % expires[key]])
            after_keys(1)
    write(bytes(buffer))


def in_batches(name: bytes, key: bytes, words: Iterable[bytes]) -> Iterator[RewriteCommand]:
    """Spread `words` over commands of bounded length. Words that come in pairs stay together."""
    remaining = iter(words)
    while batch := list(itertools.islice(remaining, _WORDS_PER_COMMAND)):
        yield [name, key, *batch]
