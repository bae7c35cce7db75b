"""What a search asks for, and finding the places that answer it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.datatypes.geo.geometry import Shape, covering_scores
from redistrio.datatypes.geo.grid import Point, point_of
from redistrio.datatypes.geo.notation import take_box, take_circle, take_point
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.protocol.errors import CommandError, syntax_error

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


class Hit(NamedTuple):
    member: bytes
    score: float
    point: Point
    metres: float


@dataclass(slots=True)
class Query:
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
        """Without a key to search, any member will do."""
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
