import itertools
import random

import pytest

from tests.features.scripting.libraries.samples import NOT_NUMBERS, NUMBERS, random_number

NAMES = [
    *("tobit", "bnot", "bswap", "tohex", "band", "bor", "bxor"),
    *("lshift", "rshift", "arshift", "rol", "ror"),
]


def test_band(both):
    assert both("return bit.band(12, 10)") == b"8"


def test_numbers_become_words(both):
    both.evaluate(*(f"bit.tobit({number}), bit.tohex({number})" for number in NUMBERS))


@pytest.mark.parametrize("name", NAMES)
def test_operations(both, name):
    rng = random.Random(name)
    for second in range(-34, 35):
        first, third = rng.getrandbits(32), random_number(rng)
        both.evaluate(
            f"bit.{name}({first}, {second}), bit.{name}({third}, {second}, {first}),"
            f"bit.{name}({first}, {rng.getrandbits(31)})"
        )


def test_arguments(both):
    shapes = ["{0}", "1, {0}", "1, {0}, {0}"]
    both.evaluate(*(f"bit.{name}({given})" for name in NAMES for given in ("", "5")))
    for name, shape, value in itertools.product(NAMES, shapes, NOT_NUMBERS):
        both.evaluate(f"bit.{name}({shape.format(value)})")


def test_the_width_that_crashes_redis(ours):
    assert ours("return bit.tohex(65535, -2^31)") == b'"0000FFFF"'
