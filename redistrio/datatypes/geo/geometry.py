"""Geohashes, areas on a spherical Earth, and the ranges of scores that cover an area.

The map is halved in both directions, again and again, into a grid of cells. A cell's hash
interleaves the bits of its column and its row. So the cells within a larger one have consecutive
hashes, and the members in any cell are one range of scores.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import asin, cos, pi, radians, sin, sqrt
from typing import NamedTuple

FINEST = 26
"""How many times the map is halved for a score, whose 52 bits a double holds exactly."""

_ALPHABET = b"0123456789bcdefghjkmnpqrstuvwxyz"

_EARTH_RADIUS = 6372797.560856
_HALF_THE_EQUATOR = 20037726.37
_DEGREE = pi / 180
# Beyond each of these latitudes cells are so narrow that a search takes the next size up.
_POLAR_LATITUDES = (66, 80)
# (east, north) from the middle cell. Unsorted results come in this order.
_NEIGHBOURHOOD = ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))


# Points and their geohashes


class Point(NamedTuple):
    """A position on Earth, in degrees."""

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
    """Return the standard geohash string, whose grid reaches the poles.

    A score's 52 bits give only ten letters, so the eleventh is always 0, as in Redis.
    """
    hash_ = score_of(point, _POLE_TO_POLE)
    return bytes(_ALPHABET[hash_ >> shift & 31] for shift in range(2 * FINEST - 5, 0, -5)) + b"0"


# Distances and areas


def distance(one: Point, other: Point) -> float:
    """In metres along a great circle, by the haversine formula."""
    across = sin((radians(other.longitude) - radians(one.longitude)) / 2)
    if not across:
        return _north_south_distance(one, other)
    start, end = radians(one.latitude), radians(other.latitude)
    along = sin((end - start) / 2)
    haversine = along * along + cos(start) * cos(end) * across * across
    return 2 * _EARTH_RADIUS * asin(sqrt(min(haversine, 1.0)))


def _north_south_distance(one: Point, other: Point) -> float:
    return _EARTH_RADIUS * abs(radians(other.latitude) - radians(one.latitude))


@dataclass(frozen=True, slots=True)
class Shape(ABC):
    """An area to search, whose centre is given separately. Sizes are in metres."""

    half_width: float
    half_height: float

    @property
    @abstractmethod
    def radius(self) -> float:
        """How far the shape reaches from its centre."""

    @abstractmethod
    def distance_within(self, centre: Point, point: Point) -> float | None:
        """The distance between the two, or None if `point` lies outside."""


class Circle(Shape):
    """The area of BYRADIUS. Its half width and half height are both the radius."""

    @property
    def radius(self) -> float:
        return self.half_width

    def distance_within(self, centre: Point, point: Point) -> float | None:
        metres = distance(centre, point)
        return metres if metres <= self.half_width else None


class Box(Shape):
    """The area of BYBOX, whose width is measured at the latitude of each point tested."""

    @property
    def radius(self) -> float:
        return sqrt(self.half_width * self.half_width + self.half_height * self.half_height)

    def distance_within(self, centre: Point, point: Point) -> float | None:
        is_inside = (
            _north_south_distance(centre, point) <= self.half_height
            and distance(point, Point(centre.longitude, point.latitude)) <= self.half_width
        )
        return distance(centre, point) if is_inside else None


@dataclass(frozen=True, slots=True)
class _Extent:
    """The degrees that a shape spans on one axis. They may run past the axis's limits."""

    axis: Axis
    middle: float
    reach: float

    def fits_three_slices(self, depth: int) -> bool:
        number, count = self.axis.slice_of(self.middle, depth), 1 << depth
        low, _ = self.axis.edges((number - 1) % count, depth)
        _, high = self.axis.edges((number + 1) % count, depth)
        return low <= self.middle - self.reach and self.middle + self.reach <= high

    def slices(self, depth: int) -> dict[int, int]:
        """The slices that the shape may touch, by their step from the middle one."""
        number, count = self.axis.slice_of(self.middle, depth), 1 << depth
        low, high = self.axis.edges(number, depth)
        touched = {0: number}
        if depth == 1 or self.middle - self.reach <= low:
            touched[-1] = (number - 1) % count
        if depth == 1 or self.middle + self.reach >= high:
            touched[1] = (number + 1) % count
        return touched


def covering_scores(shape: Shape, centre: Point) -> list[range]:
    """The scores of up to nine cells, of about the shape's size, that together cover it."""
    depth = _depth_for(shape.radius, centre.latitude)
    extents = _extents(shape, centre)
    if depth > 1 and not all(extent.fits_three_slices(depth) for extent in extents):
        depth -= 1
    columns, rows = (extent.slices(depth) for extent in extents)
    cells = [
        scores_in(columns[east], rows[north], depth)
        for east, north in _NEIGHBOURHOOD
        if east in columns and north in rows
    ]
    # On the coarsest grid, the neighbours on opposite sides are the same cell.
    return list(dict.fromkeys(cells))


def _depth_for(radius: float, latitude: float) -> int:
    depth = FINEST + len(_POLAR_LATITUDES)
    while depth > 1 and radius * 2**depth >= _HALF_THE_EQUATOR:
        depth -= 1
    depth -= sum(abs(latitude) > limit for limit in _POLAR_LATITUDES)
    return max(1, min(depth, FINEST))


def _extents(shape: Shape, centre: Point) -> tuple[_Extent, _Extent]:
    north_south = min(shape.half_height, _HALF_THE_EQUATOR) / _EARTH_RADIUS / _DEGREE
    # A width spans the most degrees on the side that is nearer to a pole.
    narrowing = cos(radians(abs(centre.latitude) + north_south))
    east_west = shape.half_width / _EARTH_RADIUS / narrowing / _DEGREE
    return (
        _Extent(LONGITUDE, centre.longitude, east_west),
        _Extent(LATITUDE, centre.latitude, north_south),
    )
