"""The geo commands."""

from collections.abc import Mapping
from functools import partial

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.geo.geometry import Point, distance, point_of, score_of, standard_geohash
from redistrio.datatypes.geo.query import (
    COMMON_OPTIONS,
    RADIUS_OPTIONS,
    SEARCH_OPTIONS,
    SEARCH_STORE_OPTIONS,
    UNIT_SYNTAX,
    Hit,
    Query,
    show_length,
    show_point,
    take_circle,
    take_point,
    take_unit,
)
from redistrio.datatypes.zset.algebra import store
from redistrio.datatypes.zset.members import zadd
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.replies import NULL_ARRAY, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("geo", acl="geo")

_READ = Keys("RO access")

_OVERWRITES = "OW update"
_DETAILS = frozenset((b"WITHDIST", b"WITHHASH", b"WITHCOORD"))
_DETAILS_SYNTAX = "[WITHCOORD] [WITHDIST] [WITHHASH]"
_RADIUS_SYNTAX = (
    f"radius:double <{UNIT_SYNTAX}> {_DETAILS_SYNTAX} [COUNT count:integer [ANY]] [ASC | DESC]"
)
_STORE_SYNTAX = "[STORE key] [STOREDIST key]"
_SEARCH_SYNTAX = (
    "<FROMMEMBER member | FROMLONLAT longitude:double latitude:double>"
    f" <BYRADIUS radius:double <{UNIT_SYNTAX}> | BYBOX width:double height:double <{UNIT_SYNTAX}>>"
    " [ASC | DESC] [COUNT count:integer [ANY]]"
)


# Adding places, and asking about them by name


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


# GEOSEARCH and the GEORADIUS commands that came before it


def _keys_with_store(options_at: int) -> tuple[Keys, ...]:
    stores = (Keys(_OVERWRITES, at=options_at, after=word) for word in ("STORE", "STOREDIST"))
    return _READ, *stores


def _find_keys_with_store(options_at: int, args: Request) -> FoundKeys:
    """Find every STORE key. The key specifications find only the first, but the last is written."""
    found, places = [(1, _READ.flags)], iter(range(options_at, len(args) - 1))
    for at in places:
        if args[at].upper() in (b"STORE", b"STOREDIST"):
            found.append((at + 1, _OVERWRITES))
            next(places, None)
    return found


def _describe(query: Query, match: Hit) -> Reply:
    details: list[Reply] = [match.member]
    if b"WITHDIST" in query.given:
        details.append(show_length(match.metres / query.unit))
    if b"WITHHASH" in query.given:
        details.append(int(match.score))
    if b"WITHCOORD" in query.given:
        details.append(show_point(match.point))
    return details if len(details) > 1 else match.member


def _answer(db: Database, query: Query, store_event: str) -> Reply:
    key, matches = query.destination, query.run()
    if key is None:
        return [_describe(query, match) for match in matches]
    scores = {
        match.member: match.metres / query.unit if query.stores_distances else match.score
        for match in matches
    }
    return store(db, key, scores, store_event, changes=len(scores))


def _refuse_stored_details(query: Query, culprit: str) -> None:
    if query.destination is not None and query.given & _DETAILS:
        raise CommandError(
            f"{culprit} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
        )


def _radius(db: Database, args: Request, options: Mapping[bytes, int], *, by_member: bool) -> Reply:
    query, words = Query(db.read(args[1], SortedSetValue)), Arguments(args, 2)
    if by_member:
        query.centre_on(words.take())
    else:
        query.centre = take_point(words)
    if by_member and query.places is None:
        words.position += 2  # Redis does not look at the radius and its unit.
    else:
        query.shape, query.unit = take_circle(words)
    query.take_options(words, options)
    _refuse_stored_details(query, "STORE option in GEORADIUS")
    return _answer(db, query, "georadiusstore")


def _search(db: Database, args: Request, destination: bytes | None) -> Reply:
    words = Arguments(args, 1 if destination is None else 2)
    query = Query(db.read(words.take(), SortedSetValue), destination=destination)
    query.take_options(words, SEARCH_OPTIONS if destination is None else SEARCH_STORE_OPTIONS)
    _refuse_stored_details(query, "GEOSEARCHSTORE")
    name = to_text(args[0])
    if not query.given & {b"FROMMEMBER", b"FROMLONLAT"}:
        raise CommandError(f"exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")
    if not query.given & {b"BYRADIUS", b"BYBOX"}:
        raise CommandError(f"exactly one of BYRADIUS and BYBOX can be specified for {name}")
    return _answer(db, query, "geosearchstore")


@family.command(
    f"GEOSEARCH key {_SEARCH_SYNTAX} {_DETAILS_SYNTAX}",
    "Find the places in a circle or a box",
    since="6.2.0",
    arity=-7,
    flags="readonly",
    keys=_READ,
)
def geosearch(db: Database, client: Client, args: Request) -> Reply:
    return _search(db, args, None)


@family.command(
    f"GEOSEARCHSTORE destination:key source:key {_SEARCH_SYNTAX} [STOREDIST]",
    "Store the places in a circle or a box, or their distances",
    since="6.2.0",
    arity=-8,
    flags="write denyoom",
    keys=(Keys(_OVERWRITES), Keys("RO access", at=2)),
)
def geosearchstore(db: Database, client: Client, args: Request) -> Reply:
    return _search(db, args, args[1])


@family.command(
    f"GEORADIUS key longitude:double latitude:double {_RADIUS_SYNTAX} {_STORE_SYNTAX}",
    "Find or store the places around a point",
    since="3.2.0",
    arity=-6,
    flags="write denyoom",
    keys=_keys_with_store(6),
    find_keys=partial(_find_keys_with_store, 6),
    replaced_by="`GEOSEARCH` and `GEOSEARCHSTORE` with `BYRADIUS`",
)
def georadius(db: Database, client: Client, args: Request) -> Reply:
    return _radius(db, args, RADIUS_OPTIONS, by_member=False)


@family.command(
    f"GEORADIUS_RO key longitude:double latitude:double {_RADIUS_SYNTAX}",
    "Find the places around a point",
    since="3.2.10",
    arity=-6,
    flags="readonly",
    keys=_READ,
    replaced_by="`GEOSEARCH` with `BYRADIUS`",
)
def georadius_ro(db: Database, client: Client, args: Request) -> Reply:
    return _radius(db, args, COMMON_OPTIONS, by_member=False)


@family.command(
    f"GEORADIUSBYMEMBER key member {_RADIUS_SYNTAX} {_STORE_SYNTAX}",
    "Find or store the places around a member",
    since="3.2.0",
    arity=-5,
    flags="write denyoom",
    keys=_keys_with_store(5),
    find_keys=partial(_find_keys_with_store, 5),
    replaced_by="`GEOSEARCH` and `GEOSEARCHSTORE` with `FROMMEMBER` and `BYRADIUS`",
)
def georadiusbymember(db: Database, client: Client, args: Request) -> Reply:
    return _radius(db, args, RADIUS_OPTIONS, by_member=True)


@family.command(
    f"GEORADIUSBYMEMBER_RO key member {_RADIUS_SYNTAX}",
    "Find the places around a member",
    since="3.2.10",
    arity=-5,
    flags="readonly",
    keys=_READ,
    replaced_by="`GEOSEARCH` with `FROMMEMBER` and `BYRADIUS`",
)
def georadiusbymember_ro(db: Database, client: Client, args: Request) -> Reply:
    return _radius(db, args, COMMON_OPTIONS, by_member=True)


GEO_DATATYPE = DataType(families=(family,))
