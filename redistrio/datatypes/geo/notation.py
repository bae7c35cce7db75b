"""Points, lengths and units, as requests and replies write them."""

from redistrio.core.arguments import Arguments
from redistrio.datatypes.geo.geometry import Box, Circle, Shape
from redistrio.datatypes.geo.grid import LATITUDE, LONGITUDE, Point
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import parse_float
from redistrio.protocol.replies import Decimal, Reply

UNIT_SYNTAX = "M | KM | FT | MI"
_METRES = {b"M": 1.0, b"KM": 1000.0, b"FT": 0.3048, b"MI": 1609.34}


def take_point(words: Arguments) -> Point:
    longitude, latitude = parse_float(words.take()), parse_float(words.take())
    if abs(longitude) > LONGITUDE.limit or abs(latitude) > LATITUDE.limit:
        raise CommandError(f"invalid longitude,latitude pair {longitude:f},{latitude:f}")
    return Point(longitude, latitude)


def take_unit(words: Arguments) -> float:
    """Its length in metres."""
    unit = _METRES.get(words.keyword())
    if unit is None:
        raise CommandError("unsupported unit provided. please use M, KM, FT, MI")
    return unit


def take_circle(words: Arguments) -> tuple[Shape, float]:
    """The shape, and the unit in which it was given."""
    radius = parse_float(words.take(), "need numeric radius")
    if radius < 0:
        raise CommandError("radius cannot be negative")
    unit = take_unit(words)
    return Circle(radius * unit, radius * unit), unit


def take_box(words: Arguments) -> tuple[Shape, float]:
    """The shape, and the unit in which it was given."""
    width = parse_float(words.take(), "need numeric width")
    height = parse_float(words.take(), "need numeric height")
    if width < 0 or height < 0:
        raise CommandError("height or width cannot be negative")
    unit = take_unit(words)
    return Box(width * unit / 2, height * unit / 2), unit


def show_point(point: Point) -> Reply:
    return [Decimal((b"%.17f" % degrees).rstrip(b"0").rstrip(b".")) for degrees in point]


def show_length(length: float) -> bytes:
    # Redis rounds after scaling, which now and then differs from "%.4f".
    return b"%d.%04d" % divmod(round(length * 10_000), 10_000)
