"""What DUMP gives and RESTORE takes: a type code, a value, the RDB version and a checksum."""

import io
import struct

from redistrio.config.settings import Config
from redistrio.keyspace.values.base import Value
from redistrio.persistence.rdb import format as rdb
from redistrio.persistence.rdb.format import RdbError
from redistrio.persistence.rdb.input import Input
from redistrio.persistence.rdb.output import Output
from redistrio.persistence.rdb.values import read_value, type_code, write_value

_FOOTER = struct.Struct("<HQ")
_CHECKSUM_SIZE = 8


def encode_payload(value: Value, config: Config) -> bytes:
    blocks: list[bytes] = []
    output = Output(blocks.append, compress=config.rdbcompression)
    output.byte(type_code(value))
    write_value(output, value)
    output.raw(struct.pack("<H", rdb.VERSION))
    output.flush()
    return b"".join([*blocks, struct.pack("<Q", output.checksum)])


def has_valid_footer(payload: bytes) -> bool:
    if len(payload) < _FOOTER.size:
        return False
    version, checksum = _FOOTER.unpack(payload[-_FOOTER.size :])
    is_readable = version <= rdb.NEWEST_READABLE or version == rdb.VALKEY_VERSION
    return bool(is_readable and checksum == rdb.crc64(payload[:-_CHECKSUM_SIZE]))


def decode_payload(payload: bytes, config: Config) -> Value:
    """Raises `RdbError`. The footer is not looked at."""
    body = payload[: -_FOOTER.size]
    source = Input(io.BytesIO(body).read, len(body))
    value = read_value(source, source.byte(), config)
    if value is None:
        raise RdbError("the value is empty")
    if source.remaining:
        raise RdbError("there is data after the value")
    return value
