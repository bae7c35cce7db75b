import itertools
import random

from tests.features.scripting.libraries.samples import NOT_NUMBERS, NUMBERS, random_number
from tests.features.scripting.libraries.twins import returning

NUMBER_OPTIONS = [*"bBhHiIlLTfd", "i0", "i1", "i3", "I3", "i5", "I6", "i7", "I8", "i16", "I32"]
OTHER_OPTIONS = [*"<>! xcs", "!1", "!2", "!4", "!16", "c0", "c2", "c5"]


def test_a_short(both):
    assert both("return struct.pack('>H', 258)") == b'"\x01\x02"'


def test_numbers(both):
    for number, order in itertools.product(NUMBERS, "<>"):
        layout = order + "".join(NUMBER_OPTIONS)
        values = ", ".join(["n"] * len(NUMBER_OPTIONS))
        both(
            f"local n = {number} local packed = struct.pack('{layout}', {values}) "
            f"return packed, struct.unpack('{layout}', packed)"
        )


def test_random_formats(both):
    rng = random.Random(3)
    for _ in range(600):
        layout = "".join(rng.choices(NUMBER_OPTIONS + OTHER_OPTIONS * 2, k=rng.randrange(7)))
        values = ", ".join(repr(random_number(rng)) for _ in range(6))
        data = bytes(rng.choices(b"\0\1\2\x331\x7f\x80\xff", k=rng.randrange(80)))
        both.evaluate(f"struct.pack('{layout}', {values})", f"struct.size('{layout}')")
        both(returning(f"struct.unpack('{layout}', ARGV[1], {rng.randint(1, 4)})"), data)


def test_bad_formats(both):
    layouts = [bytes([code]) for code in range(256)]
    layouts += [b"i33", b"!0", b"!3", b"b2", b"c2147483647", b"c2147483648", b"i" + b"9" * 400]
    calls = ["pack(ARGV[1], 1)", "unpack(ARGV[1], '12345678')", "size(ARGV[1])"]
    for layout, call in itertools.product([*layouts, b"b\0b", b"!1073741824bd"], calls):
        both(returning(f"struct.{call}"), layout)


def test_strings(both):
    both.evaluate(
        r"struct.pack('sc0c2', 'a\0b', 'cde', 'fgh')",
        "struct.pack('c4', 'abc')",
        r"struct.unpack('ss', 'a\0\0')",
        "struct.unpack('s', 'abc')",
        "struct.unpack('c0', 'abc')",
        r"struct.unpack('Bxc0B', '\2.ab\7')",
        r"struct.unpack('bc0', '\255ab')",
        r"struct.unpack('Ic0', '\255\255\255\255ab')",
        "struct.unpack('c1c0', '2ab')",
        "struct.unpack('c1c0', 'xab')",
        "struct.unpack('dc0', struct.pack('dc0', 1.5, 'ab'))",
        "struct.unpack('dc0', struct.pack('dc0', 0/0, 'ab'))",
    )


def test_arguments(both):
    calls = ["pack(", "pack('b',", "pack('s',", "unpack(", "unpack('b',", "size("]
    for call, value in itertools.product([*calls, "unpack('b', 'ab',"], ["", *NOT_NUMBERS]):
        both.evaluate(f"struct.{call}{value})".replace(",)", ")"))
    for layout, start in itertools.product(
        ["b", ">", ""], ["0", "0.5", "2", "3", "4", "-1", "2^31"]
    ):
        both.evaluate(f"struct.unpack('{layout}', 'ab', {start})")


def test_too_many_results(both):
    count = returning("select('#', struct.unpack(ARGV[1], ARGV[1]))")
    assert both(count, b"b" * 7990) == b"7991"
    assert b"too many results" in both(count, b"b" * 100_000)
