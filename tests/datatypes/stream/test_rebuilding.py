"""A stream comes back the same from its RDB form and from the commands of an AOF base."""

import pytest

from redistrio.config.settings import Config
from redistrio.datatypes.registry import VALUE_TYPES
from redistrio.datatypes.stream.datatype import stream_commands
from redistrio.formats.rdb.payload import decode_payload
from tests.datatypes.stream.shared import MAX
from tests.support.contents import contents
from tests.support.expect import OK
from tests.support.wire import Error, Wire

ENTRIES = ["XADD s 1-9 f v", "XADD s 2-0 f -7", "XADD s 3-0 a b a c", "XADD s 4-0 f v"]
PENDING = [*ENTRIES, "XGROUP CREATE s g 0", "XREADGROUP GROUP g a COUNT 3 STREAMS s >"]
HISTORIES = {
    "entries": [*ENTRIES, f"XADD s {MAX}-{MAX} f v"],
    "several nodes": [f"XADD s {ms} f {ms}" for ms in range(1, 251)],
    "empty": ["XADD s MAXLEN 0 5 f v"],
    "only a group": ["XGROUP CREATE s g $ MKSTREAM"],
    "consumers": [
        *(*PENDING, "XGROUP CREATECONSUMER s g idle", "XGROUP CREATE s h 2 ENTRIESREAD 2"),
        *("XCLAIM s g b 0 2 RETRYCOUNT 9 TIME 77", "XCLAIM s h b 0 4 FORCE"),
    ],
    "pending but deleted": [*PENDING, "XDEL s 2"],
    "pending but trimmed": [*PENDING, "XTRIM s MAXLEN 0"],
    "emptied node": [*ENTRIES, "XDEL s 4", "XTRIM s MINID 4"],
    "ids set back": [*PENDING, "XDEL s 3 4", "XSETID s 2", "XADD s 2-1 f v"],
}


@pytest.fixture(params=HISTORIES)
def original(request, own):
    assert not [reply for reply in own.pipeline(HISTORIES[request.param]) if type(reply) is Error]
    return own


@pytest.fixture(params=["redis_server", "replay_server"])
def other(request):
    with Wire(request.getfixturevalue(request.param).port) as wire:
        wire("FLUSHALL")
        yield wire


def test_commands(original, other):
    stream = decode_payload(original("DUMP s"), Config(), VALUE_TYPES)
    replies = other.pipeline(stream_commands(b"s", stream))
    assert not [reply for reply in replies if type(reply) is Error]
    assert contents(other) == contents(original)


def test_dump_and_back(original, other):
    before = original("XINFO STREAM s FULL COUNT 0")
    assert other("RESTORE", "s", 0, original("DUMP s")) == OK
    assert contents(other) == contents(original)
    original.check(["RESTORE", "s", 0, other("DUMP s"), "REPLACE"], OK)
    # From the last id on: the figures before it describe the nodes.
    assert original("XINFO STREAM s FULL COUNT 0")[6:] == before[6:]
