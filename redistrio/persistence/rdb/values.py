"""A value of any type, to and from its RDB form."""

from redistrio.config.settings import Config
from redistrio.keyspace.values.base import Collection, Value
from redistrio.persistence.rdb.format import STRING_TYPE, RdbError
from redistrio.persistence.rdb.input import Input
from redistrio.persistence.rdb.output import Output


def type_code(value: Value) -> int:
    if isinstance(value, Collection):
        raise RdbError(f"cannot write a {value.type_name}")
    return STRING_TYPE


def write_value(output: Output, value: Value) -> None:
    if isinstance(value, Collection):
        raise RdbError(f"cannot write a {value.type_name}")
    output.string(value)


def read_value(source: Input, code: int, config: Config) -> Value | None:
    """None for an empty collection, which old files can hold."""
    if code != STRING_TYPE:
        raise RdbError(f"unknown value type {code}")
    return source.string()
