"""Adding places, and asking about them by name."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.geo.geometry import distance
from redistrio.datatypes.geo.grid import Point, point_of, score_of, standard_geohash
from redistrio.datatypes.geo.notation import (
    UNIT_SYNTAX,
    show_length,
    show_point,
    take_point,
    take_unit,
)
from redistrio.datatypes.zset.members import zadd
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import syntax_error
from redistrio.protocol.replies import NULL_ARRAY, Reply
from redistrio.protocol.requests import Request

family = Family("geo", acl="geo")

_READ = Keys("RO access")


def _locate(db: Database, key: bytes, members: list[bytes]) -> list[Point | None]:
    places = db.read(key, SortedSetValue) or SortedSetValue()
    return [None if score is None else point_of(score) for score in map(places.score, members)]


@family.command(
    "GEOADD key [NX | XX] [CH] longitude:double latitude:double member"
    " [longitude:double latitude:double member ...]",
    "Add places to a sorted set, or move them",
    since="3.2.0",
    arity=-5,
    flags="write denyoom",
    keys=Keys("RW update"),
)
def geoadd(db: Database, client: Client, args: Request) -> Reply:
    words, options = Arguments(args, 2), set()
    while option := next(filter(words.accept, (b"NX", b"XX", b"CH")), None):
        options.add(option)
    if len(words) % 3 or {b"NX", b"XX"} <= options:
        raise syntax_error()
    request = [b"ZADD", args[1], *options]
    while words:
        request += b"%d" % score_of(take_point(words)), words.take()
    return zadd(db, client, request)


@family.command(
    "GEOPOS key member [member ...]",
    "Get the longitude and latitude of places",
    since="3.2.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
)
def geopos(db: Database, client: Client, args: Request) -> Reply:
    return [show_point(point) if point else NULL_ARRAY for point in _locate(db, args[1], args[2:])]


@family.command(
    "GEOHASH key member [member ...]",
    "Get the standard geohash of places",
    since="3.2.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
)
def geohash(db: Database, client: Client, args: Request) -> Reply:
    return [standard_geohash(point) if point else None for point in _locate(db, args[1], args[2:])]


@family.command(
    f"GEODIST key member1 member2 [{UNIT_SYNTAX}]",
    "Get the distance between two places",
    since="3.2.0",
    arity=-4,
    flags="readonly",
    keys=_READ,
)
def geodist(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 5:
        raise syntax_error()
    unit = take_unit(Arguments(args, 4)) if len(args) == 5 else 1.0
    one, other = _locate(db, args[1], args[2:4])
    return show_length(distance(one, other) / unit) if one and other else None
