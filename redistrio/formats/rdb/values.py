"""A value of any type, to and from its RDB form.

We write the plain layouts, which cost us least. Redis packs small values as it loads them.
"""

import string
from itertools import chain

from redistrio.config.settings import Config
from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.set.value import SetValue
from redistrio.datatypes.stream.rdb import read_stream, write_stream
from redistrio.datatypes.stream.value import StreamValue
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.formats.rdb import layouts
from redistrio.formats.rdb.format import RdbError, TypeCode, UnsupportedError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.output import Output
from redistrio.keyspace.value import Value

_WRITTEN_AS: dict[type, int] = {
    bytes: TypeCode.STRING,
    bytearray: TypeCode.STRING,
    ListValue: TypeCode.LIST,
    SetValue: TypeCode.SET,
    HashValue: TypeCode.HASH,
    SortedSetValue: TypeCode.SORTED_SET,
    StreamValue: TypeCode.STREAM_2,
}
_STRING = TypeCode.STRING.value
_MODULE_ALPHABET = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"


def type_code(value: Value) -> int:
    return _WRITTEN_AS[type(value)]


def write_value(output: Output, value: Value) -> None:
    # Exact types: isinstance() is slow for subclasses of an abstract class.
    if type(value) is bytes or type(value) is bytearray:
        output.string(value)
    elif type(value) is ListValue or type(value) is SetValue:
        output.length(len(value))
        output.strings(value)
    elif type(value) is HashValue:
        output.length(len(value))
        output.strings(chain.from_iterable(value.items()))
    elif type(value) is SortedSetValue:
        output.length(len(value))
        for member, score in value.items():
            output.string(member)
            output.raw(layouts.SCORE.pack(score))
    elif type(value) is StreamValue:
        write_stream(output, value)
    else:
        raise TypeError(f"{type(value).__name__} has no RDB form")


def read_value(source: Input, code: int, config: Config) -> Value | None:
    """None for an empty collection other than a stream, which old files can hold."""
    if code == _STRING:
        return source.string()
    if code in layouts.HASHES:
        return HashValue.from_items(layouts.HASHES[code](source), config) or None
    if code in layouts.LISTS:
        return ListValue(layouts.LISTS[code](source)) or None
    if code in layouts.SETS:
        return SetValue.from_items(layouts.SETS[code](source), config) or None
    if code in layouts.SORTED_SETS:
        return SortedSetValue.from_items(layouts.SORTED_SETS[code](source), config) or None
    if code in (TypeCode.STREAM_1, TypeCode.STREAM_2, TypeCode.STREAM_3):
        return read_stream(source, code)
    if code in (TypeCode.MODULE_PRE_RELEASE, TypeCode.MODULE):
        raise UnsupportedError(f"a value of the module type {module_name(source)}")
    if TypeCode.EXPIRING_HASH_PRE_RELEASE <= code <= TypeCode.EXPIRING_HASH:
        raise UnsupportedError(layouts.FIELD_EXPIRY)
    raise RdbError(f"unknown value type {code}")


def module_name(source: Input) -> str:
    """From the id that opens a module's data: nine letters of six bits, and a version of ten."""
    module_id = source.length()
    return "".join(_MODULE_ALPHABET[module_id >> shift & 0x3F] for shift in range(58, 9, -6))
