"""The constants of the RDB format, and its checksum."""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Final

import anycrc

VERSION: Final = 10
"""The RDB version that redistrio writes, which is that of Redis 7.0."""
NEWEST_READABLE: Final = 12
VALKEY_VERSION: Final = 80
"""Valkey 9's version, which is version 11 under another signature, with an extra type and opcode.
"""
FIRST_WITH_CHECKSUM: Final = 5


class TypeCode(IntEnum):
    """Redis's codes for a value's type and layout. Each `ValueType` says which ones it reads."""

    STRING = 0
    LIST = 1
    SET = 2
    SORTED_SET_TEXT_SCORES = 3
    HASH = 4
    SORTED_SET = 5
    MODULE_PRE_RELEASE = 6
    MODULE = 7
    HASH_ZIPMAP = 9
    LIST_ZIPLIST = 10
    SET_INTSET = 11
    SORTED_SET_ZIPLIST = 12
    HASH_ZIPLIST = 13
    LIST_QUICKLIST = 14
    STREAM_1 = 15
    HASH_LISTPACK = 16
    SORTED_SET_LISTPACK = 17
    LIST_QUICKLIST_2 = 18
    STREAM_2 = 19
    SET_LISTPACK = 20
    STREAM_3 = 21
    EXPIRING_HASH_PRE_RELEASE = 22
    """Valkey gives this code to its own layout of a hash whose fields expire."""
    EXPIRING_HASH_LISTPACK_PRE_RELEASE = 23
    EXPIRING_HASH = 24
    EXPIRING_HASH_LISTPACK = 25


FIRST_OPCODE: Final = 243


class Opcode(IntEnum):
    """The first byte of a record that is not a key, or of a prefix to a key such as its expiry."""

    SLOT_IMPORT = 243
    SLOT_INFO = 244
    FUNCTION = 245
    FUNCTION_PRE_RELEASE = 246
    MODULE_AUX = 247
    IDLE = 248
    FREQUENCY = 249
    AUX = 250
    RESIZE_DB = 251
    EXPIRY_MS = 252
    EXPIRY_SECONDS = 253
    SELECT_DB = 254
    END = 255


# First bytes of a length or string. Below 0x40 the byte is the length itself.
LENGTH_14: Final = 0x40
LENGTH_32: Final = 0x80
LENGTH_64: Final = 0x81
INT_8: Final = 0xC0
INT_16: Final = 0xC1
INT_32: Final = 0xC2
LZF: Final = 0xC3


class RdbError(Exception):
    """The data is damaged, or holds something that redistrio cannot."""

    def __init__(self, problem: str, offset: int | None = None) -> None:
        super().__init__(problem)
        self.problem = problem
        self.offset = offset


class UnsupportedError(RdbError):
    """The data may be valid, but redistrio could only load it by dropping a part."""

    def __init__(self, thing: str) -> None:
        super().__init__(f"it holds {thing}, which redistrio does not support")


def crc64(data: bytes, so_far: int = 0) -> int:
    return _crc64_function()(data, so_far)


@functools.cache
def _crc64_function() -> Callable[[bytes, int], int]:
    return anycrc.Model("CRC64-REDIS").calc  # type: ignore[no-any-return]
