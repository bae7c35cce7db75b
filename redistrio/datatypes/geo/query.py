"""Parsing the arguments of the geo commands, and running a search."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.datatypes.geo.geometry import (
    LATITUDE,
    LONGITUDE,
    Box,
    Circle,
    Point,
    Shape,
    covering_scores,
    point_of,
)
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import parse_float
from redistrio.protocol.replies import Decimal, Reply

UNIT_SYNTAX = "M | KM | FT | MI"
_METRES = {b"M": 1.0, b"KM": 1000.0, b"FT": 0.3048, b"MI": 1609.34}

# The options that a command takes, each with the number of words that follow it.
COMMON_OPTIONS = {
    **dict.fromkeys((b"WITHDIST", b"WITHHASH", b"WITHCOORD", b"ASC", b"DESC", b"ANY"), 0),
    b"COUNT": 1,
}
RADIUS_OPTIONS = {**COMMON_OPTIONS, b"STORE": 1, b"STOREDIST": 1}
SEARCH_OPTIONS = {**COMMON_OPTIONS, b"FROMMEMBER": 1, b"FROMLONLAT": 2, b"BYRADIUS": 2, b"BYBOX": 3}
SEARCH_STORE_OPTIONS = {**SEARCH_OPTIONS, b"STOREDIST": 0}

_RIVALS = {
    b"FROMMEMBER": b"FROMLONLAT",
    b"FROMLONLAT": b"FROMMEMBER",
    b"BYRADIUS": b"BYBOX",
    b"BYBOX": b"BYRADIUS",
}
# A cell is read in batches, so that COUNT with ANY can stop early in a crowded one.
_BATCH = 256


# Points, lengths and units, as requests and replies write them


def take_point(words: Arguments) -> Point:
    longitude, latitude = parse_float(words.take()), parse_float(words.take())
    if abs(longitude) > LONGITUDE.limit or abs(latitude) > LATITUDE.limit:
        raise CommandError(f"invalid longitude,latitude pair {longitude:f},{latitude:f}")
    return Point(longitude, latitude)


def take_unit(words: Arguments) -> float:
    """Parse a unit, and return its length in metres."""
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


# Searches


class Hit(NamedTuple):
    """A member that a search found, with its distance from the centre."""

    member: bytes
    score: float
    point: Point
    metres: float


@dataclass(slots=True)
class Query:
    """A GEOSEARCH or GEORADIUS request.

    It is filled in as the arguments are parsed, and then run.
    """

    places: SortedSetValue | None
    given: set[bytes] = field(default_factory=set)
    """The options that were named."""
    centre: Point = field(init=False)
    shape: Shape = field(init=False)
    unit: float = 1.0
    order: bytes = b""
    count: int | None = None
    destination: bytes | None = None
    stores_distances: bool = False

    def centre_on(self, member: bytes) -> None:
        """Centre the search on a member. If the key is missing, the member is not checked."""
        if self.places is not None:
            score = self.places.score(member)
            if score is None:
                raise CommandError("could not decode requested zset member")
            self.centre = point_of(score)

    def take_options(self, words: Arguments, allowed: Mapping[bytes, int]) -> None:
        while words:
            option = words.one_of(*allowed)
            if len(words) < allowed[option] or _RIVALS.get(option) in self.given:
                raise syntax_error()
            self.given.add(option)
            match option:
                case b"FROMMEMBER":
                    self.centre_on(words.take())
                case b"FROMLONLAT":
                    self.centre = take_point(words)
                case b"BYRADIUS":
                    self.shape, self.unit = take_circle(words)
                case b"BYBOX":
                    self.shape, self.unit = take_box(words)
                case b"ASC" | b"DESC":
                    self.order = option
                case b"COUNT":
                    self.count = words.integer()
                    if self.count <= 0:
                        raise CommandError("COUNT must be > 0")
                case b"STORE" | b"STOREDIST":
                    self.stores_distances = option == b"STOREDIST"
                    if allowed[option]:
                        self.destination = words.take()

    def run(self) -> list[Hit]:
        takes_any = b"ANY" in self.given
        if takes_any and not self.count:
            raise CommandError("the ANY argument requires COUNT argument")
        if self.places is None:
            return []
        matches = list(islice(self._matches(self.places), self.count if takes_any else None))
        if self.order or (self.count and not takes_any):
            matches.sort(key=attrgetter("metres"), reverse=self.order == b"DESC")
        return matches[: self.count]

    def _matches(self, places: SortedSetValue) -> Iterator[Hit]:
        centre, distance_within = self.centre, self.shape.distance_within
        for scores in covering_scores(self.shape, centre):
            ranks = range(places.count_below(scores.start), places.count_below(scores.stop))
            for at in range(0, len(ranks), _BATCH):
                for member, score in places.items_at(ranks[at : at + _BATCH]):
                    point = point_of(score)
                    metres = distance_within(centre, point)
                    if metres is not None:
                        yield Hit(member, score, point, metres)
