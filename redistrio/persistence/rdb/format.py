"""The constants of the RDB format, and its checksum."""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import Final

import anycrc

VERSION: Final = 10
"""What we write."""
NEWEST_READABLE: Final = 12
FIRST_WITH_CHECKSUM: Final = 5

STRING_TYPE: Final = 0


class Opcode(IntEnum):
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


def crc64(data: bytes, so_far: int = 0) -> int:
    return _crc64_function()(data, so_far)


@functools.cache
def _crc64_function() -> Callable[[bytes, int], int]:
    return anycrc.Model("CRC64-REDIS").calc  # type: ignore[no-any-return]
