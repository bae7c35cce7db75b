"""What each folder of this package hands to the server."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from redistrio.core.command import Family
from redistrio.keyspace.value_type import ValueType, ValueTypes


@dataclass(frozen=True, kw_only=True)
class DataType:
    """One of Redis's data types: its commands, and the forms of its values."""

    families: tuple[Family, ...]
    value_type: ValueType[Any] | None = None
    """None if its commands work on another type's values, as those of bitmaps do on strings."""


def value_types_of(datatypes: Iterable[DataType]) -> ValueTypes:
    return ValueTypes(each.value_type for each in datatypes if each.value_type)
