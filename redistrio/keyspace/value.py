"""The base class of values, and the functions that treat strings and collections alike."""

from abc import abstractmethod
from typing import ClassVar, Final, Self, TypeAlias

from redistrio.protocol.numbers import as_int

STRING_OVERHEAD: Final = 41
"""What a `bytes` takes beyond its length: the header, and the allocator's rounding on average."""
DICT_ENTRY: Final = 48
"""Between two doublings of a growing dict, an entry's share falls from 60 bytes to 30."""

_LONGEST_EMBSTR = 44


class Collection:
    """The base class of every value other than a string.

    It has what the keyspace needs while serving commands. The forms in files belong to the type's
    `ValueType`. It is not an `ABC`, which would make `isinstance` slow.
    """

    __slots__ = ("charged", "size")

    type_name: ClassVar[str]
    """The name that TYPE replies with, and that SCAN's TYPE option matches."""
    may_be_empty: ClassVar[bool] = False
    """Whether its key stays when the last element has gone."""
    size: int
    """An estimate of the bytes that it takes. Every method that changes the value keeps it up."""
    charged: int
    """The size at which its database last counted it. It starts at 0."""

    def recharge(self) -> int:
        """Set `charged` to `size`, and return the difference."""
        growth, self.charged = self.size - self.charged, self.size
        return growth

    def mend(self) -> None:
        """Make its structures consistent again, after an exception interrupted a change."""

    @property
    @abstractmethod
    def encoding(self) -> str:
        """The layout that Redis would use for this value, as OBJECT ENCODING gives it."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def copy(self) -> Self:
        """An equal value that shares nothing mutable with this one."""

    @abstractmethod
    def free_some(self, count: int) -> None:
        """Drop about `count` elements, for lazy freeing. Only `len` has to work afterwards."""


# A wrapper object around each string would double the memory of a typical key.
String: TypeAlias = bytes | bytearray
Value: TypeAlias = String | Collection


def type_name(value: Value) -> str:
    return "string" if isinstance(value, String) else value.type_name


def encoding(value: Value) -> str:
    if isinstance(value, Collection):
        return value.encoding
    if isinstance(value, bytearray) or len(value) > _LONGEST_EMBSTR:
        return "raw"
    return "embstr" if as_int(value) is None else "int"


def copy_value(value: Value) -> Value:
    return value if isinstance(value, bytes) else value.copy()
