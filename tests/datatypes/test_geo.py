from random import Random

import pytest

from tests.support.expect import (
    NOT_FLOAT,
    NOT_INTEGER,
    NULL_ARRAY,
    OK,
    SYNTAX,
    WRONGTYPE,
    Double,
    Error,
)
from tests.support.wire import Wire

BAD_UNIT = Error("ERR unsupported unit provided. please use M, KM, FT, MI")
NO_MEMBER = Error("ERR could not decode requested zset member")
NO_DETAILS = "is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
PALERMO = [Double(b"13.36138933897018433"), Double(b"38.11555639549629859")]
PALERMO_SCORE, CATANIA_SCORE = 3479099956230698, 3479447370796909


@pytest.fixture
def sicily(r):
    r.check("GEOADD k 13.361389 38.115556 Palermo 15.087269 37.502669 Catania", 2)
    return r


def test_add(sicily):
    sicily.check("ZSCORE k Palermo", float(PALERMO_SCORE))
    sicily.check("GEOADD k NX CH 1 1 Palermo 1 1 new", 1)
    sicily.check("GEOADD k xx 2 2 new 2 2 other", 0)
    sicily.check("GEOADD k CH 3 3 new 13.361389 38.115556 Palermo", 1)
    sicily.check("ZCARD k", 3)
    sicily.check("GEOADD none XX 1 1 a", 0)
    sicily.check("EXISTS none", 0)


def test_bad_adds_change_nothing(r):
    r.check("GEOADD k NX XX 1 1 a", SYNTAX)
    r.check("GEOADD k GT 1 1 a", SYNTAX)
    r.check("GEOADD k CH CH CH", SYNTAX)
    r.check("GEOADD k 1 1 a 1 x b", NOT_FLOAT)
    r.check("GEOADD k 181 1 a", Error("ERR invalid longitude,latitude pair 181.000000,1.000000"))
    r.check("GEOADD k 1 -86 a", Error("ERR invalid longitude,latitude pair 1.000000,-86.000000"))
    r.check("GEOADD k inf 0 a", Error("ERR invalid longitude,latitude pair inf,0.000000"))
    r.check("EXISTS k", 0)


def test_positions_and_hashes(sicily):
    sicily.check("GEOPOS k Palermo none", [PALERMO, NULL_ARRAY])
    sicily.check("GEOPOS none a", [NULL_ARRAY])
    sicily.check("GEOPOS k", [])
    sicily.check("GEOHASH k Palermo none Catania", ["sqc8b49rny0", None, "sqdtr74hyu0"])
    sicily.check("GEOHASH none a", [None])


def test_the_corners_of_the_map_and_other_scores(r):
    top = [Double(b"180"), Double(b"85.0511287799999991")]
    bottom = [Double(b"-179.99999731779098511"), Double(b"-85.05112751263942528")]
    r.check("GEOADD k 180 85.05112878 top -180 -85.05112878 bottom", 2)
    r.check("ZADD k -1 negative inf infinite 0.5 fraction", 3)
    r.check("GEOPOS k top negative bottom infinite fraction", [top, top, bottom, bottom, bottom])


def test_distances(sicily):
    sicily.check("GEODIST k Palermo Catania", "166274.1516")
    sicily.check("GEODIST k Palermo Catania km", "166.2742")
    sicily.check("GEODIST k Palermo Catania MI", "103.3182")
    sicily.check("GEODIST k Palermo Catania ft", "545518.8700")
    sicily.check("GEODIST k Palermo Palermo", "0.0000")
    sicily.check("GEODIST k Palermo none", None)
    sicily.check("GEODIST none a b", None)
    sicily.check("GEODIST none a b yd", BAD_UNIT)
    sicily.check("GEODIST k a b m m", SYNTAX)


@pytest.mark.parametrize(
    "search",
    [
        "GEORADIUS k 15 37 200 km",
        "GEORADIUS_RO k 15 37 200 km",
        "GEOSEARCH k FROMLONLAT 15 37 BYRADIUS 200 km",
        "GEOSEARCH k BYBOX 400 400 km FROMLONLAT 15 37",
    ],
)
def test_search_options(sicily, search):
    sicily.check(search, ["Palermo", "Catania"])
    sicily.check(f"{search} ASC WITHDIST", [["Catania", "56.4413"], ["Palermo", "190.4424"]])
    sicily.check(f"{search} COUNT 1", ["Catania"])
    sicily.check(f"{search} COUNT 1 ANY ASC", ["Palermo"])
    sicily.check(
        f"{search} withcoord withhash withdist desc count 1",
        [["Palermo", "190.4424", PALERMO_SCORE, PALERMO]],
    )
    sicily.check(f"{search} COUNT 0", Error("ERR COUNT must be > 0"))
    sicily.check(f"{search} COUNT x", NOT_INTEGER)
    sicily.check(f"{search} COUNT", SYNTAX)
    sicily.check(f"{search} ANY", Error("ERR the ANY argument requires COUNT argument"))


def test_search_areas(sicily):
    sicily.check("GEORADIUSBYMEMBER k Catania 0 m", ["Catania"])
    sicily.check("GEORADIUSBYMEMBER_RO k Catania 167 km ASC", ["Catania", "Palermo"])
    sicily.check("GEOSEARCH k FROMMEMBER Catania BYRADIUS 166 km", ["Catania"])
    sicily.check("GEOSEARCH k FROMMEMBER Catania BYBOX 310 140 km", ["Palermo", "Catania"])
    sicily.check("GEOSEARCH k FROMMEMBER Catania BYBOX 140 310 km", ["Catania"])
    sicily.check("GEOSEARCH k FROMLONLAT -170 -80 BYRADIUS inf m", ["Palermo", "Catania"])
    sicily.check("GEOSEARCH k FROMLONLAT 0 0 BYRADIUS 1 km", [])


def test_search_across_the_date_line(r):
    r.check("GEOADD k 179.99 0 east -179.99 0 west", 2)
    r.check("GEORADIUSBYMEMBER k east 3 km ASC", ["east", "west"])


def test_search_without_a_key(r):
    r.check("GEORADIUS k 1 1 1 m", [])
    r.check("GEORADIUSBYMEMBER k a not checked", [])
    r.check("GEOSEARCH k FROMMEMBER a BYRADIUS 1 m", [])
    r.check("SET d old", OK)
    r.check("GEOSEARCHSTORE d k FROMMEMBER a BYRADIUS 1 m", 0)
    r.check("EXISTS d", 0)


def test_bad_searches(sicily):
    sicily.check("GEORADIUS k 1 1 x m", Error("ERR need numeric radius"))
    sicily.check("GEORADIUS k 1 1 -1 m", Error("ERR radius cannot be negative"))
    sicily.check("GEORADIUS k 1 1 1 yd", BAD_UNIT)
    sicily.check("GEORADIUS k 1 1 1 m FROMMEMBER Palermo", SYNTAX)
    sicily.check("GEORADIUS_RO k 1 1 1 m STORE d", SYNTAX)
    sicily.check("GEORADIUSBYMEMBER k none 1 m", NO_MEMBER)
    sicily.check("GEOSEARCH k FROMMEMBER none BYRADIUS 1 m", NO_MEMBER)
    search = "GEOSEARCH k FROMLONLAT 1 1"
    sicily.check(f"{search} BYBOX x 1 m", Error("ERR need numeric width"))
    sicily.check(f"{search} BYBOX 1 x m", Error("ERR need numeric height"))
    sicily.check(f"{search} BYBOX 1 -1 m", Error("ERR height or width cannot be negative"))
    sicily.check(f"{search} BYBOX 1 1 m BYRADIUS 1 m", SYNTAX)
    sicily.check(f"{search} BYBOX 1 1 m FROMMEMBER Palermo", SYNTAX)
    sicily.check(f"{search} BYBOX 1 1 m STOREDIST", SYNTAX)
    sicily.check(
        f"{search} COUNT 1",
        Error("ERR exactly one of BYRADIUS and BYBOX can be specified for GEOSEARCH"),
    )
    sicily.check(
        "geosearch k BYBOX 1 1 m ASC",
        Error("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for geosearch"),
    )


def test_storing(sicily):
    sicily.check("SET d old EX 100", OK)
    sicily.check("GEORADIUS k 15 37 200 km STORE d", 2)
    sicily.check("ZMSCORE d Palermo Catania", [float(PALERMO_SCORE), float(CATANIA_SCORE)])
    sicily.check("TTL d", -1)
    sicily.check("GEORADIUSBYMEMBER k Palermo 1 m STORE other STOREDIST d", 1)
    sicily.check("ZMSCORE d Palermo Catania", [0.0, None])
    sicily.check("GEOSEARCHSTORE k k FROMLONLAT 15 37 BYRADIUS 200 km COUNT 1 STOREDIST", 1)
    sicily.check("ZMSCORE k Palermo Catania", [None, 56.441257870158204])
    sicily.check("GEORADIUS k 15 37 1 m STORE d", 0)
    sicily.check("EXISTS d other", 0)


def test_details_cannot_be_stored(r):
    r.check(
        "GEORADIUS k 1 1 1 m STORE d WITHDIST", Error(f"ERR STORE option in GEORADIUS {NO_DETAILS}")
    )
    r.check(
        "GEOSEARCHSTORE d k FROMLONLAT 1 1 BYRADIUS 1 m WITHHASH",
        Error(f"ERR GEOSEARCHSTORE {NO_DETAILS}"),
    )


def test_wrong_type(r):
    r.check("SET k v", OK)
    r.check("GEOADD k 1 1 a", WRONGTYPE)
    r.check("GEOPOS k", WRONGTYPE)
    r.check("GEOHASH k", WRONGTYPE)
    r.check("GEODIST k a b", WRONGTYPE)
    r.check("GEORADIUS k x x x x", WRONGTYPE)
    r.check("GEOSEARCHSTORE d k x x x x x", WRONGTYPE)


def test_events(r):
    assert r.events_of(
        *("GEOADD k 1 1 a", "GEOADD k 1 1 a", "GEORADIUS k 1 1 1 km STORE d"),
        "GEOSEARCHSTORE d k FROMMEMBER a BYRADIUS 1 m",
        *["GEORADIUS k 9 9 1 km STORE d"] * 2,
    ) == ["zadd k", "georadiusstore d", "geosearchstore d", "del d"]


def test_journal(own):
    for request in ("GEOADD k 1 1 a", "GEORADIUS k 1 1 1 km STORE d"):
        own.check_journal(request, request)
    own.check_journal("GEOADD k 1 1 a")
    own.check_journal("GEORADIUS k 1 1 1 km")


@pytest.mark.parametrize(("longitude", "latitude"), [(0, 0), (180, 70), (-60, -84), (13, 38)])
def test_digits_and_order_equal_those_of_redis(own, start_redis, longitude, latitude):
    random = Random(1)

    def point():
        spread = 10 ** random.uniform(-4, 1.5)
        east, north = (random.uniform(-spread, spread) for _ in range(2))
        return f"{(longitude + east + 180) % 360 - 180} {max(-85, min(85, latitude + north))}"

    requests = [f"GEOADD k {point()} {number}" for number in range(300)]
    for _ in range(20):
        width, height = (10 ** random.uniform(1, 7.3) for _ in range(2))
        for shape in (f"BYRADIUS {width} m", f"BYBOX {width} {height} m"):
            requests.append(f"GEOSEARCH k FROMLONLAT {point()} {shape} WITHDIST WITHCOORD WITHHASH")
    with Wire(start_redis().port) as redis:
        assert own.pipeline(requests) == redis.pipeline(requests)
