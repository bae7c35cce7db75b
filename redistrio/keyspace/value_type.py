"""The `ValueType` protocol, through which files and digests handle values of any type.

A value type has two halves. The class of its values, a `Collection`, has what the keyspace needs
while serving commands: the name, the encoding, the size, `copy` and lazy freeing. Its `ValueType`
has the forms in which a value leaves the server or comes back: RDB, AOF and digest.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Protocol, Self, TypeVar

from redistrio.config.settings import Config
from redistrio.keyspace.value import String, Value

_V = TypeVar("_V", bound=Value, contravariant=True)
_K = TypeVar("_K")
_T = TypeVar("_T")


class RdbInput(Protocol):
    """The part of an RDB file or DUMP payload that is being read. Methods raise `RdbError`."""

    mended: list[str] | None
    """If it is a list, a reader may correct a wrong count, and must then describe it here."""

    def raw(self, count: int) -> bytes: ...
    def byte(self) -> int: ...
    def integer(self, size: int, *, signed: bool = True) -> int: ...
    def length(self) -> int: ...
    def count(self) -> int: ...
    def string(self) -> bytes: ...
    def strings(self, count: int) -> list[bytes]: ...


class RdbOutput(Protocol):
    """An RDB file or DUMP payload that is being written."""

    def raw(self, data: bytes) -> None: ...
    def byte(self, value: int) -> None: ...
    def length(self, length: int) -> None: ...
    def string(self, data: String) -> None: ...
    def strings(self, items: Iterable[bytes]) -> None: ...


class Digest(Protocol):
    """The fingerprint of one key that DEBUG DIGEST is computing."""

    def in_order(self, parts: Iterable[String]) -> Self: ...
    def in_any_order(self, parts: Iterable[String]) -> Self: ...
    def pairs_in_any_order(self, pairs: Iterable[tuple[bytes, bytes]]) -> Self: ...


RdbReader = Callable[[RdbInput, Config], Value | None]
"""Reads one value. Returns None for an empty collection, which old files can hold."""

ShortReader = Callable[[bytes, int], tuple[Value | None, int]]
"""Reads one small value straight from a block of the file, starting at the given position.

Returns the value and the position after it. It declines a record by returning None for the value or
by raising `IndexError` or `struct.error`, and the `RdbReader` then gets that record.
"""

RewriteCommand = Sequence[String]


class ValueType(Protocol[_V]):
    """How the values of one type are saved, loaded, rewritten and fingerprinted.

    Subclass it to get the defaults. One instance serves every server in the process, and is also
    called from the child that writes a snapshot, so it must keep no state.
    """

    classes: tuple[type[Value], ...]
    """The exact classes of its values. A subclass of one of them is not recognized."""
    digest_number: int
    """Redis's `OBJ_*` number for the type, which DEBUG DIGEST mixes in."""

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        """Return a reader for each RDB type code under which such a value may be stored."""
        return {}

    def module_readers(self) -> Mapping[int, RdbReader]:
        """Return a reader for each module id, if Redis provides this type as a module.

        All modules share one RDB type code. The reader is called just after the id has been read.
        """
        return {}

    def short_readers(self, config: Config) -> Mapping[int, ShortReader]:
        """Return optional faster readers, by RDB type code, for loading files of small values."""
        return {}

    @abstractmethod
    def rdb_code(self, value: _V) -> int:
        """Return the RDB type code of the layout in which `write_rdb` writes this value."""

    @abstractmethod
    def write_rdb(self, output: RdbOutput, value: _V) -> None:
        """Write what follows the type code and the key. For a module, that starts with its id."""

    @abstractmethod
    def rewrite_commands(self, key: bytes, value: _V) -> Iterable[RewriteCommand]:
        """Return commands that create `key` with this value, for an AOF without an RDB preamble."""

    @abstractmethod
    def add_to_digest(self, digest: Digest, value: _V) -> None:
        """Mix the value into `digest` in the way that Redis does."""


class ValueTypes:
    """The value types that one server knows, indexed for loading and saving. It never changes."""

    def __init__(self, types: Iterable[ValueType[Any]]) -> None:
        """Raises `ValueError` if two types claim the same class, RDB type code or module id."""
        self._types = types = tuple(types)
        self.by_class = _index("class", ((cls, each) for each in types for cls in each.classes))
        self.rdb_readers = _index(
            "RDB type code", (item for each in types for item in each.rdb_readers().items())
        )
        self.module_readers = _index(
            "module id", (item for each in types for item in each.module_readers().items())
        )

    def of(self, value: Value) -> ValueType[Any]:
        return self.by_class[type(value)]

    def short_readers(self, config: Config) -> dict[int, ShortReader]:
        return {
            int(code): reader
            for each in self._types
            for code, reader in each.short_readers(config).items()
        }


def _index(what: str, items: Iterable[tuple[_K, _T]]) -> Mapping[_K, _T]:
    index: dict[_K, _T] = {}
    for key, item in items:
        if key in index:
            raise ValueError(f"two value types claim the {what} {key}")
        index[key] = item
    return MappingProxyType(index)
