"""Replies as Python values, and their encoding in RESP2 and RESP3.

A handler returns a value and never asks which protocol its client speaks:

    bytes, str    bulk string          None          null (a null bulk string in RESP2)
    int, bool     integer              float         double (a bulk string in RESP2)
    list, tuple   array                dict          map (a flat array in RESP2)

and the classes below for the rest. A reply must not share mutable state with the keyspace,
because inside a transaction it is encoded only after the later commands have run.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Final, TypeAlias

from redistrio.protocol.errors import CommandError
from redistrio.protocol.text import to_bytes


class Shaped:
    """A reply that no built-in type stands for."""

    __slots__ = ()

    def encode(self, resp3: bool) -> bytes:
        raise TypeError(f"{type(self).__name__} cannot be sent to a client")


Reply: TypeAlias = (
    "bytes | str | int | float | Sequence[Reply] | Mapping[Any, Reply]"
    " | Shaped | CommandError | None"
)


class Status(Shaped):
    """A simple string such as `+OK`."""

    __slots__ = ("encoded", "text")

    def __init__(self, text: str) -> None:
        self.text = text.replace("\r", " ").replace("\n", " ")
        self.encoded = b"+%b\r\n" % to_bytes(self.text)

    def encode(self, resp3: bool) -> bytes:
        return self.encoded


class NullArray(Shaped):
    """The null that is a null array in RESP2, as after a blocking command's timeout."""

    __slots__ = ()

    def encode(self, resp3: bool) -> bytes:
        return b"_\r\n" if resp3 else b"*-1\r\n"


@dataclass(slots=True)
class Members(Shaped):
    """A set in RESP3, an array in RESP2."""

    items: Sequence[Reply]

    def encode(self, resp3: bool) -> bytes:
        return _aggregate(b"~" if resp3 else b"*", self.items, resp3)


@dataclass(slots=True)
class Pairs(Shaped):
    """As for WITHSCORES: an array of two-element arrays in RESP3, one flat array in RESP2."""

    items: Sequence[tuple[Reply, Reply]]

    def encode(self, resp3: bool) -> bytes:
        return _aggregate(b"*", self.items, resp3) if resp3 else _map(self.items, resp3)


@dataclass(slots=True)
class KeyedPairs(Shaped):
    """As for XREAD: a map in RESP3, an array of two-element arrays in RESP2. Keys may repeat."""

    items: Sequence[tuple[Reply, Reply]]

    def encode(self, resp3: bool) -> bytes:
        return _map(self.items, resp3) if resp3 else _aggregate(b"*", self.items, resp3)


@dataclass(slots=True)
class Decimal(Shaped):
    """A double whose digits the command has chosen itself."""

    digits: bytes

    def encode(self, resp3: bool) -> bytes:
        return b",%b\r\n" % self.digits if resp3 else encode(self.digits, resp3)


@dataclass(slots=True)
class Verbatim(Shaped):
    """Text meant for a person, which redis-cli prints without quoting."""

    text: str
    format: bytes = b"txt"
    """Cut or padded to the three bytes that the protocol has for it."""

    def encode(self, resp3: bool) -> bytes:
        data = to_bytes(self.text)
        if not resp3:
            return encode(data, resp3)
        return b"=%d\r\n%-3.3b:%b\r\n" % (len(data) + 4, self.format, data)


@dataclass(slots=True)
class Boolean(Shaped):
    """True or false in RESP3, 1 or 0 in RESP2."""

    value: bool

    def encode(self, resp3: bool) -> bytes:
        if not resp3:
            return encode(self.value, resp3)
        return b"#t\r\n" if self.value else b"#f\r\n"


@dataclass(slots=True)
class BigNumber(Shaped):
    """An integer of any size, which is a bulk string in RESP2."""

    digits: bytes

    def encode(self, resp3: bool) -> bytes:
        line = self.digits.replace(b"\r", b" ").replace(b"\n", b" ")
        return b"(%b\r\n" % line if resp3 else encode(line, resp3)


@dataclass(slots=True)
class Attributed(Shaped):
    """A reply with a map of side information, which RESP2 leaves out."""

    reply: Reply
    attributes: dict[Any, Reply]

    def encode(self, resp3: bool) -> bytes:
        head = b"|" + encode(self.attributes, resp3)[1:] if resp3 else b""
        return head + encode(self.reply, resp3)


@dataclass(slots=True)
class Push(Shaped):
    """An out-of-band message."""

    items: Sequence[Reply]

    def encode(self, resp3: bool) -> bytes:
        return _aggregate(b">" if resp3 else b"*", self.items, resp3)


@dataclass(slots=True)
class Several(Shaped):
    """Any number of replies to one command."""

    items: Sequence[Reply]

    def encode(self, resp3: bool) -> bytes:
        return b"".join([encode(item, resp3) for item in self.items])


OK: Final = Status("OK")
NULL_ARRAY: Final = NullArray()
NO_REPLY: Final = Several(())

_FEW: Final = 4
_SHORT: Final = 256
_BULK_HEADERS: Final = tuple(b"$%d\r\n" % size for size in range(_SHORT))


def encode(reply: Any, resp3: bool) -> bytes:
    # Exact types, commonest first: this runs for every reply, and isinstance() is slower.
    kind = type(reply)
    if kind is bytes:
        size = len(reply)
        if size < _SHORT:
            return _BULK_HEADERS[size] + reply + b"\r\n"  # type: ignore[no-any-return]
        return b"$%d\r\n%b\r\n" % (size, reply)
    if kind is Status:
        return reply.encoded  # type: ignore[no-any-return]
    if kind is int or kind is bool:
        return b":%d\r\n" % reply
    if reply is None:
        return b"_\r\n" if resp3 else b"$-1\r\n"
    if kind is list or kind is tuple:
        return _aggregate(b"*", reply, resp3)
    if kind is float:
        return b",%.17g\r\n" % reply if resp3 else encode(b"%.17g" % reply, resp3)
    if kind is str:
        return encode(to_bytes(reply), resp3)
    if kind is dict:
        return _map(reply.items(), resp3)
    if isinstance(reply, Shaped):
        return reply.encode(resp3)
    if isinstance(reply, CommandError):
        return reply.encode()
    raise TypeError(f"{kind.__name__} is not a reply")


def _map(pairs: Iterable[tuple[Reply, Reply]], resp3: bool) -> bytes:
    flat = list(chain.from_iterable(pairs))
    return _aggregate(b"%", flat, resp3, per_entry=2) if resp3 else _aggregate(b"*", flat, resp3)


def _aggregate(marker: bytes, items: Sequence[Any], resp3: bool, per_entry: int = 1) -> bytes:
    if len(items) > _FEW and type(items[0]) is type(items[1]) is bytes:
        try:
            lines = [_BULK_HEADERS[len(item)] + item for item in items]
        except (TypeError, IndexError):
            pass  # Most long replies hold only short strings, but this one does not.
        else:
            return b"%b%d\r\n%b\r\n" % (marker, len(items) // per_entry, b"\r\n".join(lines))
    parts = [b"%b%d\r\n" % (marker, len(items) // per_entry)]
    for item in items:
        if type(item) is bytes and len(item) < _SHORT:
            parts.append(_BULK_HEADERS[len(item)] + item + b"\r\n")
        else:
            parts.append(encode(item, resp3))
    return b"".join(parts)
