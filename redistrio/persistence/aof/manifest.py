"""The manifest: the list of files that, loaded in order, make up the append-only file."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from redistrio.protocol.numbers import as_int
from redistrio.protocol.text import quote, split_words, to_bytes, to_text

_LONGEST_LINE = 1024
_INVALID = "Invalid AOF manifest file format"


class AofError(Exception):
    """The append-only file cannot be used. The message says which part, and why."""


class Part(NamedTuple):
    name: str
    sequence: int

    @property
    def is_incremental(self) -> bool:
        return self.name.endswith(".incr.aof")


@dataclass(frozen=True)
class Manifest:
    base: Part | None = None
    increments: tuple[Part, ...] = ()
    history: tuple[Part, ...] = ()
    """Files that are no longer needed, and not yet deleted."""

    @property
    def live(self) -> tuple[Part, ...]:
        return (self.base, *self.increments) if self.base else self.increments

    def next_base(self, prefix: str, *, is_rdb: bool) -> Part:
        earlier = [self.base, *(part for part in self.history if not part.is_incremental)]
        sequence = 1 + max((part.sequence for part in earlier if part), default=0)
        return Part(f"{prefix}.{sequence}.base.{'rdb' if is_rdb else 'aof'}", sequence)

    def next_increment(self, prefix: str) -> Part:
        earlier = [*self.increments, *(part for part in self.history if part.is_incremental)]
        sequence = 1 + max((part.sequence for part in earlier), default=0)
        return Part(f"{prefix}.{sequence}.incr.aof", sequence)

    def rebased(self, base: Part, increment: Part | None) -> "Manifest":
        retired = [part for part in reversed(self.live) if part != increment]
        return Manifest(base, (increment,) if increment else (), (*retired, *self.history))

    def encode(self) -> bytes:
        groups = {"b": filter(None, [self.base]), "h": self.history, "i": self.increments}
        return b"".join(
            to_bytes(f"file {_as_word(part.name)} seq {part.sequence} type {kind}\n")
            for kind, parts in groups.items()
            for part in parts
        )

    @classmethod
    def parse(cls, content: bytes) -> Self:
        """Raises `AofError`."""
        if not content:
            raise AofError("Found an empty AOF manifest")
        manifest = cls()
        for number, line in enumerate(content.splitlines(keepends=True), 1):
            try:
                if not line.startswith(b"#"):
                    manifest = manifest._with(*_parse_line(line))
            except AofError as error:
                raise AofError(f"{error} (line {number})") from None
        names = [part.name for part in (*manifest.live, *manifest.history)]
        # A file listed twice would be replayed twice, or deleted while it is still needed.
        if len(set(names)) < len(names):
            raise AofError("Found a file that is listed twice")
        return manifest

    def _with(self, kind: bytes, part: Part) -> Self:
        if kind == b"b":
            if self.base:
                raise AofError("Found duplicate base file information")
            return replace(self, base=part)
        if kind == b"h":
            return replace(self, history=(*self.history, part))
        if kind != b"i":
            raise AofError("Unknown AOF file type")
        if self.increments and part.sequence <= self.increments[-1].sequence:
            raise AofError("Found a non-monotonic sequence number")
        return replace(self, increments=(*self.increments, part))


def _parse_line(line: bytes) -> tuple[bytes, Part]:
    if len(line) > _LONGEST_LINE:
        raise AofError("The AOF manifest file contains too long line")
    words = split_words(line)
    if not words or len(words) % 2:
        raise AofError(_INVALID)
    fields = dict(zip(map(bytes.lower, words[::2]), words[1::2], strict=True))
    name, sequence = fields.get(b"file"), as_int(fields.get(b"seq", b""))
    if not name or sequence is None or sequence < 1 or b"type" not in fields:
        raise AofError(_INVALID)
    if b"/" in name or b"\0" in name or name in (b".", b".."):
        raise AofError("File can't be a path, just a filename")
    return fields[b"type"], Part(to_text(name), sequence)


def _as_word(name: str) -> str:
    quoted = quote(to_bytes(name))
    return name if quoted[1:-1] == name and not {" ", "'"} & set(name) else quoted
