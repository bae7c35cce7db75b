"""The dense encoding: six bits for each register, filling each byte from its lowest bit up."""

from redistrio.datatypes.hyperloglog.estimation import REGISTERS
from redistrio.keyspace.value import String

SIZE = REGISTERS * 6 // 8

# Three bytes hold four registers. Once each such group is padded to four bytes, the register in
# place n of its group is 2n bits short of a byte of its own, so four shifts move them all.
_PLACES = [
    int.from_bytes((0x3F << 8 * place).to_bytes(4, "little") * (REGISTERS // 4), "little")
    for place in range(4)
]


def unpack(packed: String) -> bytes:
    padded = bytearray(REGISTERS)
    for byte in range(3):
        padded[byte::4] = packed[byte::3]
    groups = int.from_bytes(padded, "little")
    spread = sum(groups << 2 * place & mask for place, mask in enumerate(_PLACES))
    return spread.to_bytes(REGISTERS, "little")


def pack(registers: bytes) -> bytearray:
    spread = int.from_bytes(registers, "little")
    groups = sum((spread & mask) >> 2 * place for place, mask in enumerate(_PLACES))
    packed = bytearray(groups.to_bytes(REGISTERS, "little"))
    del packed[3::4]
    return packed


def raise_register(data: bytearray, start: int, index: int, rank: int) -> bool:
    """Whether the register was below `rank`. The registers begin at `data[start]`."""
    at, shift = start + (index * 6 >> 3), index * 6 & 7
    straddles = shift > 2
    window = data[at] | data[at + 1] << 8 if straddles else data[at]
    rise = rank - (window >> shift & 0x3F)
    if rise <= 0:
        return False
    window += rise << shift
    data[at] = window & 0xFF
    if straddles:
        data[at + 1] = window >> 8
    return True
