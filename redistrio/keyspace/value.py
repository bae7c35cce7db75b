"""What every value has in common."""

from abc import abstractmethod
from typing import ClassVar, Final, Self, TypeAlias

from redistrio.protocol.numbers import as_int

STRING_OVERHEAD: Final = 41
"""What a `bytes` takes beyond its length: the header, and the allocator's rounding on average."""
DICT_ENTRY: Final = 48
"""Between two doublings of a growing dict, an entry's share falls from 60 bytes to 30."""

_LONGEST_EMBSTR = 44


class Collection:
    """Any value other than a string. It is no `ABC`, which would make isinstance() slow."""

    __slots__ = ("charged", "size")

    type_name: ClassVar[str]
    """As TYPE gives it."""
    may_be_empty: ClassVar[bool] = False
    """Whether its key stays when the last element has gone."""
    size: int
    """An estimate of the bytes that it takes. Every method that changes the value keeps it up."""
    charged: int
    """How much of that its database has counted."""

    def recharge(self) -> int:
        """Returns by how much it has grown since the last call."""
        growth, self.charged = self.size - self.charged, self.size
        return growth

    def mend(self) -> None:
        """Bring its parts into agreement again, after an error has interrupted a change."""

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
        """Free about so many elements of a value that is no longer in use. Only `len` holds."""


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
