import itertools
import random

from tests.features.scripting.libraries.samples import (
    NOT_NUMBERS,
    NUMBERS,
    damaged,
    random_document,
)
from tests.features.scripting.libraries.twins import returning

UNPACK = returning("cmsgpack.unpack(ARGV[1])")


def round_trip(value):
    return f"local packed = cmsgpack.pack({value}) return packed, cmsgpack.unpack(packed)"


def test_a_list(both):
    assert both("return cmsgpack.pack({1, 2})") == b'"\x92\x01\x02"'


def test_scalars(both):
    for value in [*NUMBERS, *NOT_NUMBERS, "false", "1, nil, 'a', nil"]:
        both(round_trip(value))


def test_tables(both):
    tables = [
        "{{}}",
        "{1, nil, 3}",
        "{[2] = 1}",
        "{[0] = 1}",
        "{[1.5] = 1, [2] = 2}",
        "{[1/0] = 1}",
    ]
    tables += ["{1, x = 2}", "{[true] = false}", "{[{1}] = 2}", "{1, cjson.null, 3}", "{a = type}"]
    for table in [*tables, "{[3] = 3, [2] = 2, [1] = 1}", "{[type] = 1}"]:
        both(round_trip(table))


def test_lengths(both):
    fill = (
        "local t = {{}} for i = 1, {} do t[i + {}] = true end local packed = cmsgpack.pack(t) "
        "return packed:sub(1, 8), #packed, #packed < 1000 and cmsgpack.unpack(packed)"
    )
    for length in (0, 15, 16, 31, 32, 255, 256, 65535, 65536):
        both(round_trip("ARGV[1]"), b"x" * length)
        both(fill.format(length, 0))
        both(fill.format(length, 1))


def test_every_tag(both):
    bodies = [b"", b"\1", b"\0\1\2\3", b"\0\0\0\1\2\3", b"\x80" + bytes(6) + b"\1", b"\xff" * 8]
    for tag, body in itertools.product(range(256), bodies):
        both(returning("cmsgpack.unpack_one(ARGV[1])"), bytes([tag]) + body)


def test_keys_that_a_table_cannot_have(both):
    both(UNPACK, b"\x81\xc0\x01")
    both(UNPACK, b"\x81\xca\x7f\xc0\0\0\x01")


def test_random_documents(both):
    rng = random.Random(2)
    for _ in range(300):
        packed = both("return cmsgpack.pack(cjson.decode(ARGV[1]))", random_document(rng))[1:-1]
        assert not both(UNPACK, packed).startswith(b"error")
        # Tables as keys would be ordered by their addresses.
        both(UNPACK, damaged(rng, packed, b"\xc0\xc1\xcd\xdb\xff")[:12])


def test_offsets_and_limits(both):
    data = r"'\1\192\161a\146\2\3'"
    numbers = ["nil", "0", "1", "2", "3", "2.9", "7", "8", "-1", "-0.5", "2^32 + 9", "1/0", "'x'"]
    both.evaluate(*(f"cmsgpack.unpack_one({data}, {offset})" for offset in numbers))
    for limit, offset in itertools.product(numbers, numbers):
        both.evaluate(f"cmsgpack.unpack_limit({data}, {limit}, {offset})")


def test_arguments(both):
    names = ["pack", "unpack", "unpack_one", "unpack_limit"]
    for name, arguments in itertools.product(names, ["", *NOT_NUMBERS, "12", "{}, 1", "'', 1"]):
        both.evaluate(f"cmsgpack.{name}({arguments})")


def test_cycles_end_in_nil(both):
    both("local t = {1} t[2] = t " + round_trip("t"))
    both("local t = {} t[1], t[2] = t, t return #cmsgpack.pack(t)")


def test_a_cycle_that_would_fill_the_memory_is_refused(ours):
    outcome = ours("local t = {} for i = 1, 10 do t[i] = t end cmsgpack.pack(t)")
    assert b"user_script:1: Table is too large to pack" in outcome


def test_deep_or_endless_input(both):
    assert both("return #cmsgpack.unpack(ARGV[1])", b"\x91" * 3990 + b"\1") == b"1"
    assert both(returning("select('#', cmsgpack.unpack(ARGV[1]))"), b"\1" * 7990) == b"7990"
    for data in (b"\x91" * 100_000, b"\x81\1" * 100_000, b"\1" * 100_000):
        assert b"stack overflow" in both(UNPACK, data)
    for tag in (b"\xdb", b"\xdd", b"\xdf"):
        assert b"Missing bytes" in both(UNPACK, tag + b"\xff" * 10)
