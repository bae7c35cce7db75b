"""A quick check that memory keeps what is written to it."""

import mmap
from array import array
from collections.abc import Callable, Iterator

SIZE = 32 * 2**20

_BLOCK = 2**20


def holds_patterns(memory: mmap.mmap) -> bool:
    """Each pattern is written throughout before any of it is read back, to get past the caches."""
    offsets = range(0, len(memory), _BLOCK)
    for pattern in _patterns():
        for offset in offsets:
            memory[offset : offset + _BLOCK] = pattern(offset)
        if any(memory[offset : offset + _BLOCK] != pattern(offset) for offset in offsets):
            return False
    return True


def _patterns() -> Iterator[Callable[[int], bytes]]:
    for byte in (0x00, 0xFF, 0xAA, 0x55):
        yield _solid(byte)
    # With its own address in each word, two addresses that reach the same cell give it away.
    yield lambda offset: array("Q", range(offset, offset + _BLOCK, 8)).tobytes()


def _solid(byte: int) -> Callable[[int], bytes]:
    block = bytes([byte]) * _BLOCK
    return lambda offset: block
