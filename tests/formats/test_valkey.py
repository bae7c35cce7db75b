"""Files that Valkey 9.1.2 wrote.

Each was made by sending its requests below to an empty valkey-server that was started with
`--rdbcompression no`, and then SAVE.
"""

import shutil
import struct
from pathlib import Path

from redistrio.formats.rdb.listpack import decode_listpack
from tests.support.contents import contents

FOLDER = Path(__file__).parent / "valkey"
REQUESTS = {
    "all-types.rdb": [
        *("SET string value PXAT 4102444800000", "SET counter 12345", "RPUSH list a 1 -5000"),
        *(
            "SADD set a b 1",
            "SADD intset 3 1 2",
            "HSET hash b 1 a two",
            "ZADD zset 2 b 1.5 a inf c",
        ),
        *("XADD stream 1-1 f v", "XADD stream 1-2 f 2", "XADD stream 5-0 a b c d"),
        *("XGROUP CREATE stream group 0", "XREADGROUP GROUP group reader COUNT 2 STREAMS stream >"),
        *("XGROUP CREATECONSUMER stream group newcomer", "XDEL stream 1-1"),
        *("SELECT 5", "SET elsewhere value"),
    ],
    "field-expiry.rdb": ["HSET session token t", "HPEXPIREAT session 4102444800000 FIELDS 1 token"],
}


def test_all_types(start, own, tmp_path):
    shutil.copy(FOLDER / "all-types.rdb", tmp_path / "dump.rdb")
    own.pipeline(REQUESTS["all-types.rdb"])
    loaded = contents(start().connect())
    assert len(loaded) == 9
    assert loaded == contents(own)


def test_listpack_item_whose_trailer_is_shorter_than_in_redis():
    item = b"x" * 16_378
    body = struct.pack("<BI", 0xF0, len(item)) + item + b"\x7f\xff" + b"\7\1" + b"\xff"
    assert decode_listpack(struct.pack("<IH", 6 + len(body), 2) + body) == [item, 7]


def test_field_expiry_is_refused_by_name_and_key(launch, tmp_path):
    shutil.copy(FOLDER / "field-expiry.rdb", tmp_path / "dump.rdb")
    server = launch()
    assert server.exit_code() == 1
    assert (
        'fields have expiry times, which redistrio does not support, in key "session"' in server.log
    )
    assert (tmp_path / "dump.rdb").read_bytes() == (FOLDER / "field-expiry.rdb").read_bytes()
