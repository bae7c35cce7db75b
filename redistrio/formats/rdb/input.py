"""Lengths and strings, read from a stream whose size is known and whose content is not trusted."""

from collections.abc import Callable

import lzf

from redistrio.formats.rdb import format as rdb
from redistrio.formats.rdb.format import RdbError

_BLOCK = 256 * 1024
_INTEGER_SIZES = {rdb.INT_8: 1, rdb.INT_16: 2, rdb.INT_32: 4}
# The best that LZF can do is 264 bytes for a reference of 3.
_BEST_LZF_RATIO = 88


class Input:
    """Reads RDB lengths and strings from a stream, a block at a time, and keeps its checksum.

    Every method raises `RdbError` rather than allocate memory for bytes that are not there.
    """

    def __init__(self, read: Callable[[int], bytes], size: int) -> None:
        self.block = b""
        self.position = 0
        """The position in `block`. A tight loop may read there directly and then advance this."""
        self.size = size
        self.mended: list[str] | None = None
        """If it is a list, a reader may correct a wrong count, and describes it here."""
        self._read = read
        self._block_offset = 0
        self._checksum_before_block = 0

    @property
    def offset(self) -> int:
        return self._block_offset + self.position

    @property
    def remaining(self) -> int:
        return self.size - self.offset

    def checksum(self) -> int:
        """Return the CRC64 of everything before `offset`."""
        return rdb.crc64(self.block[: self.position], self._checksum_before_block)

    def raw(self, count: int) -> bytes:
        if self.position + count > len(self.block):
            self._refill(count)
        self.position += count
        return self.block[self.position - count : self.position]

    def byte(self) -> int:
        if self.position == len(self.block):
            self._refill(1)
        self.position += 1
        return self.block[self.position - 1]

    def integer(self, size: int, *, signed: bool = True) -> int:
        """Read a little-endian integer of `size` bytes."""
        return int.from_bytes(self.raw(size), "little", signed=signed)

    def length(self) -> int:
        first = self.byte()
        return first if first < rdb.LENGTH_14 else self._length_from(first)

    def count(self) -> int:
        """Read a number of items, checking that at least a byte follows for each."""
        count = self.length()
        if count > self.remaining:
            raise RdbError(f"a count of {count} is more than the data that follows")
        return count

    def string(self) -> bytes:
        block, at = self.block, self.position
        if at + rdb.LENGTH_14 < len(block) and (size := block[at]) < rdb.LENGTH_14:
            self.position = end = at + 1 + size
            return block[at + 1 : end]
        first = self.byte()
        if first in _INTEGER_SIZES:
            return b"%d" % self.integer(_INTEGER_SIZES[first])
        if first == rdb.LZF:
            return self._compressed_string()
        return self.raw(self._length_from(first))

    def strings(self, count: int) -> list[bytes]:
        items: list[bytes] = []
        block, at = self.block, self.position
        safe_end = len(block) - rdb.LENGTH_14
        for _ in range(count):
            if at < safe_end and (size := block[at]) < rdb.LENGTH_14:
                at += 1 + size
                items.append(block[at - size : at])
            else:
                self.position = at
                items.append(self.string())
                block, at = self.block, self.position
                safe_end = len(block) - rdb.LENGTH_14
        self.position = at
        return items

    def _length_from(self, first: int) -> int:
        if first < rdb.LENGTH_14:
            return first
        if first < rdb.LENGTH_32:
            return (first - rdb.LENGTH_14) << 8 | self.byte()
        if first in (rdb.LENGTH_32, rdb.LENGTH_64):
            return int.from_bytes(self.raw(4 if first == rdb.LENGTH_32 else 8), "big")
        raise RdbError(f"unknown length encoding 0x{first:02x}")

    def _compressed_string(self) -> bytes:
        packed_size, size = self.length(), self.length()
        packed = self.raw(packed_size)
        data: bytes | None = None
        if 0 < size <= min(packed_size * _BEST_LZF_RATIO, 2**32 - 2):
            try:
                data = lzf.decompress(packed, size)
            except ValueError:
                data = None
        if data is None or len(data) != size:
            raise RdbError("invalid LZF compressed string")
        return data

    def _refill(self, count: int) -> None:
        if count > self.remaining:
            raise RdbError("unexpected end of data")
        self._checksum_before_block = self.checksum()
        self._block_offset = self.offset
        self.block, self.position = self.block[self.position :], 0
        pieces, size = [self.block], len(self.block)
        while size < count:
            pieces.append(more := self._read(max(_BLOCK, count - size)))
            if not more:
                raise RdbError("unexpected end of data")
            size += len(more)
        self.block = b"".join(pieces)
