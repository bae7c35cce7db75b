"""Geohashes. The map is halved in both directions, again and again, into a grid of cells.

A cell's hash interleaves the bits of its column and its row. So the cells within a larger one have
consecutive hashes, and the members in any cell are one range of scores.
"""

from typing import NamedTuple

FINEST = 26
"""How many times the map is halved for a score, whose 52 bits a double holds exactly."""

_ALPHABET = b"0123456789bcdefghjkmnpqrstuvwxyz"


class Point(NamedTuple):
    longitude: float
    latitude: float


class Axis(NamedTuple):
    """The degrees from `-limit` to `limit`, divided into 2 ** `depth` slices."""

    limit: float

    def slice_of(self, degrees: float, depth: int) -> int:
        """As in Redis, `limit` itself falls just past the last slice."""
        return int((degrees + self.limit) / (2 * self.limit) * (1 << depth))

    def edges(self, number: int, depth: int) -> tuple[float, float]:
        limit = self.limit
        width = 2 * limit / (1 << depth)
        return number * width - limit, (number + 1) * width - limit

    def middle(self, number: int) -> float:
        low, high = self.edges(number, FINEST)
        return min((low + high) / 2, self.limit)


LONGITUDE = Axis(180.0)
LATITUDE = Axis(85.05112878)  # Where the Web Mercator map ends.
_POLE_TO_POLE = Axis(90.0)


def _interleave(column: int, row: int) -> int:
    # Binary digits that are read in base 4 land on every second bit.
    return int(f"{column:b}", 4) << 1 | int(f"{row:b}", 4)


def _separate(hash_: int) -> tuple[int, int]:
    digits = f"{hash_:064b}"
    return int(digits[::2], 2), int(digits[1::2], 2)


def scores_in(column: int, row: int, depth: int) -> range:
    size = 4 ** (FINEST - depth)
    first = _interleave(column, row) * size
    return range(first, first + size)


def score_of(point: Point, latitudes: Axis = LATITUDE) -> int:
    return _interleave(
        LONGITUDE.slice_of(point.longitude, FINEST), latitudes.slice_of(point.latitude, FINEST)
    )


def point_of(score: float) -> Point:
    """The middle of the cell. ZADD can store any score, which is read as Redis does on x86."""
    hash_ = int(max(score, -(2**63))) % 2**64 if score < 2**64 else 0
    column, row = _separate(hash_)
    return Point(LONGITUDE.middle(column), LATITUDE.middle(row))


def standard_geohash(point: Point) -> bytes:
    """The usual text form, whose grid reaches the poles. We have no bits for its last letter."""
    hash_ = score_of(point, _POLE_TO_POLE)
    return bytes(_ALPHABET[hash_ >> shift & 31] for shift in range(2 * FINEST - 5, 0, -5)) + b"0"
