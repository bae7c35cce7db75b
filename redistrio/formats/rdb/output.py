"""Lengths and strings, written to a stream in large blocks."""

import struct
from collections.abc import Callable, Iterable

import lzf

from redistrio.formats.rdb import format as rdb
from redistrio.keyspace.value import String
from redistrio.system.stacks import stack_size

SHORT_LENGTHS = tuple(bytes([length]) for length in range(rdb.LENGTH_14))
LONGEST_UNCOMPRESSED = 20

_BLOCK = 256 * 1024
_STACK_FOR_LZF = 2**20
"""LZF keeps its hash table on the C stack. On a thread with less, strings are not compressed."""


def encode_length(length: int) -> bytes:
    if length < rdb.LENGTH_14:
        return SHORT_LENGTHS[length]
    if length < 2**14:
        return struct.pack(">H", rdb.LENGTH_14 << 8 | length)
    if length < 2**32:
        return struct.pack(">BI", rdb.LENGTH_32, length)
    return struct.pack(">BQ", rdb.LENGTH_64, length)


class Output:
    """Writes RDB lengths and strings through a buffer, compressing them and keeping a checksum."""

    def __init__(self, write: Callable[[bytes], object], *, compress: bool) -> None:
        self.buffer = bytearray()
        """Always the same object, so a tight loop may append to it directly."""
        self.checksum = 0
        """The CRC64 of all that has been flushed."""
        self._write = write
        self._compress = compress and stack_size() >= _STACK_FOR_LZF

    def raw(self, data: bytes) -> None:
        self.buffer += data

    def byte(self, value: int) -> None:
        self.buffer.append(value)

    def length(self, length: int) -> None:
        self.buffer += encode_length(length)

    def string(self, data: String) -> None:
        packed = None
        if self._compress and LONGEST_UNCOMPRESSED < len(data) < 2**31:
            try:
                packed = lzf.compress(bytes(data), len(data) - 4)
            except MemoryError:
                pass  # It is written as it is, which needs no second copy.
        if packed:
            self.buffer.append(rdb.LZF)
            self.buffer += encode_length(len(packed)) + encode_length(len(data))
            data = packed
        else:
            self.buffer += encode_length(len(data))
        if len(data) >= _BLOCK:
            self.flush()
            with memoryview(data) as view:
                for start in range(0, len(view), _BLOCK):
                    self._emit(bytes(view[start : start + _BLOCK]))
            return
        self.buffer += data
        if len(self.buffer) >= _BLOCK:
            self.flush()

    def strings(self, items: Iterable[bytes]) -> None:
        buffer = self.buffer
        for item in items:
            if len(item) <= LONGEST_UNCOMPRESSED and len(buffer) < _BLOCK:
                buffer.append(len(item))
                buffer += item
            else:
                self.string(item)

    def flush(self) -> None:
        if self.buffer:
            self._emit(bytes(self.buffer))
            self.buffer.clear()

    def _emit(self, block: bytes) -> None:
        self.checksum = rdb.crc64(block, self.checksum)
        self._write(block)
