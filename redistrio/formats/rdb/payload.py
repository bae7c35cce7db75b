"""What DUMP gives and RESTORE takes: a type code, a value, the RDB version and a checksum."""

import io
import struct
from collections.abc import Callable

from redistrio.config.settings import Config
from redistrio.formats.rdb import format as rdb
from redistrio.formats.rdb.format import RdbError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.output import Output
from redistrio.formats.rdb.values import read_value
from redistrio.keyspace.value import Value
from redistrio.keyspace.value_type import ValueTypes

_FOOTER = struct.Struct("<HQ")
_CHECKSUM_SIZE = 8


def encode_payload(value: Value, config: Config, types: ValueTypes) -> bytes:
    def write_body(output: Output) -> None:
        output.byte(types.of(value).rdb_code(value))
        types.of(value).write_rdb(output, value)

    return make_payload(write_body, config)


def make_payload(write_body: Callable[[Output], None], config: Config) -> bytes:
    blocks: list[bytes] = []
    output = Output(blocks.append, compress=config.rdbcompression)
    write_body(output)
    output.raw(struct.pack("<H", rdb.VERSION))
    output.flush()
    return b"".join([*blocks, struct.pack("<Q", output.checksum)])


def has_valid_footer(payload: bytes) -> bool:
    if len(payload) < _FOOTER.size:
        return False
    version, checksum = _FOOTER.unpack(payload[-_FOOTER.size :])
    is_readable = version <= rdb.NEWEST_READABLE or version == rdb.VALKEY_VERSION
    return bool(is_readable and checksum == rdb.crc64(payload[:-_CHECKSUM_SIZE]))


def payload_body(payload: bytes) -> Input:
    body = payload[: -_FOOTER.size]
    return Input(io.BytesIO(body).read, len(body))


def decode_payload(payload: bytes, config: Config, types: ValueTypes) -> Value:
    """Return the value, or raise `RdbError`. The caller has to check `has_valid_footer` first."""
    source = payload_body(payload)
    value = read_value(source, source.byte(), config, types)
    if value is None:
        raise RdbError("the value is empty")
    if source.remaining:
        raise RdbError("there is data after the value")
    return value
