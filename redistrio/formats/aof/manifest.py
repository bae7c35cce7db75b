"""The two small files that describe an append-only file.

The manifest lists the parts that, loaded in order, make up the AOF. The companion file beside it
records whether the AOF or the RDB file is the later one.
"""

import contextlib
import itertools
import json
import operator
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple, Self

from redistrio.formats.disk import Disk
from redistrio.protocol.text import quote, split_words, to_bytes, to_text

_LONGEST_LINE = 1024
_INVALID = "Invalid AOF manifest file format"
_TOO_LONG = "The AOF manifest file contains too long line"

NO_FILE = "none"
"""Stands in a `Companion` for the digest of a file that does not exist."""
_LARGEST = 4096


class AofError(Exception):
    """The append-only file cannot be used. The message says which part, and why."""


class Part(NamedTuple):
    """One file of a multi-part AOF: a base or an incremental file."""

    name: str
    sequence: int

    @property
    def is_incremental(self) -> bool:
        return self.name.endswith(".incr.aof")


@dataclass(frozen=True)
class Manifest:
    """The contents of a manifest file, in Redis's format. Its methods return changed copies."""

    base: Part | None = None
    increments: tuple[Part, ...] = ()
    history: tuple[Part, ...] = ()
    """Files that are no longer needed, and not yet deleted."""

    @property
    def live(self) -> tuple[Part, ...]:
        return (self.base, *self.increments) if self.base else self.increments

    def next_base(self, prefix: str, *, is_rdb: bool) -> Part:
        earlier = [self.base, *(part for part in self.history if not part.is_incremental)]
        return self._next(prefix, "base.rdb" if is_rdb else "base.aof", earlier)

    def next_increment(self, prefix: str) -> Part:
        earlier = [*self.increments, *(part for part in self.history if part.is_incremental)]
        return self._next(prefix, "incr.aof", earlier)

    def _next(self, prefix: str, suffix: str, earlier: Sequence[Part | None]) -> Part:
        # In an edited manifest, a file may have the name that a later sequence number would get.
        taken = {part.name for part in (*self.live, *self.history)}
        numbers = itertools.count(1 + max((part.sequence for part in earlier if part), default=0))
        parts = (Part(f"{prefix}.{number}.{suffix}", number) for number in numbers)
        return next(part for part in parts if part.name not in taken)

    def rebased(self, base: Part, increment: Part | None) -> "Manifest":
        retired = [part for part in reversed(self.live) if part != increment]
        return Manifest(base, (increment,) if increment else (), (*retired, *self.history))

    def encode(self) -> bytes:
        groups = {"b": filter(None, [self.base]), "h": self.history, "i": self.increments}
        return b"".join(_line(kind, part) for kind, parts in groups.items() for part in parts)

    @classmethod
    def parse(cls, content: bytes) -> Self:
        """Raises `AofError`."""
        if not content:
            raise AofError("Found an empty AOF manifest")
        groups: dict[str, list[Part]] = {"b": [], "h": [], "i": []}
        for number, line in enumerate(content.splitlines(keepends=True), 1):
            try:
                if not line.startswith(b"#"):
                    _add(groups, *_parse_line(line))
            except AofError as error:
                raise AofError(f"{error} (line {number})") from None
        names = [part.name for parts in groups.values() for part in parts]
        # A file listed twice would be replayed twice, or deleted while it is still needed.
        if len(set(names)) < len(names):
            raise AofError("Found a file that is listed twice")
        return cls(next(iter(groups["b"]), None), tuple(groups["i"]), tuple(groups["h"]))


def _add(groups: dict[str, list[Part]], kind: str, part: Part) -> None:
    if kind not in groups:
        raise AofError("Unknown AOF file type")
    if kind == "b" and groups[kind]:
        raise AofError("Found duplicate base file information")
    if kind == "i" and groups[kind] and part.sequence <= groups[kind][-1].sequence:
        raise AofError("Found a non-monotonic sequence number")
    groups[kind].append(part)


def _parse_line(line: bytes) -> tuple[str, Part]:
    if len(line) > _LONGEST_LINE:
        raise AofError(_TOO_LONG)
    words = split_words(line)
    if not words or len(words) % 2:
        raise AofError(_INVALID)
    fields = dict(zip(map(bytes.lower, words[::2]), words[1::2], strict=True))
    name, sequence = fields.get(b"file"), fields.get(b"seq", b"")
    # A sequence number has no upper bound, since the one after that could not be read back.
    if not (name and re.fullmatch(rb"[1-9][0-9]*", sequence) and b"type" in fields):
        raise AofError(_INVALID)
    if b"/" in name or b"\0" in name or name in (b".", b".."):
        raise AofError("File can't be a path, just a filename")
    part = Part(to_text(name), int(sequence))
    if len(_line("h", part)) > _LONGEST_LINE:  # Escapes can make it longer when we write it.
        raise AofError(_TOO_LONG)
    return to_text(fields[b"type"]), part


def _line(kind: str, part: Part) -> bytes:
    return to_bytes(f"file {_as_word(part.name)} seq {part.sequence} type {kind}\n")


def _as_word(name: str) -> str:
    quoted = quote(to_bytes(name))
    return name if quoted[1:-1] == name and not {" ", "'"} & set(name) else quoted


@dataclass(frozen=True)
class Companion:
    """The contents of the companion file, which relates the AOF to the RDB files around it.

    It only serves to choose which of the two to load. Without it, `appendonly` decides.
    """

    dbfilename: str = ""
    follows: tuple[str, ...] = ()
    """The digests of the RDB files whose every write is in the AOF too."""
    replaced_by: tuple[str, ...] = ()
    """The digests of the AOF and of a later RDB file that does not say so, such as a master's."""
    extent: tuple[int, ...] = ()
    """`AofFolder.extent` when `follows` was recorded. A smaller AOF may lack those writes."""

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode() + b"\n"

    @classmethod
    def read(cls, disk: Disk, path: str) -> "Companion":
        """Read the file. A missing or damaged one gives an empty `Companion`. Raises `OSError`."""
        if disk.is_file(path):
            with (
                disk.open_to_read(path) as file,
                contextlib.suppress(ValueError, TypeError, KeyError, RecursionError),
            ):
                fields = json.loads(file.read(_LARGEST))
                follows, replaced_by = tuple(fields["follows"]), tuple(fields["replaced_by"])
                extent = tuple(map(operator.index, fields.get("extent", ())))
                return cls(fields["dbfilename"], follows, replaced_by, extent)
        return cls()
