"""Seeded damage to valid input: a little, or as much as the environment says.

MUTATION_COUNT=100000 MUTATION_SEED=7 pytest tests/mutation --timeout 0
"""

import contextlib
import os
import re
import tracemalloc
from random import Random

COUNT = int(os.environ.get("MUTATION_COUNT", 0))
SEED = int(os.environ.get("MUTATION_SEED", 0))
MOST_ALLOCATED = 2 * 2**20

_BYTES = b"\0\1\2\x3f\x40\x7f\x80\x81\xc0\xc3\xf0\xf4\xfe\xff\r\n \"'\\*$#-019"
_TOKENS = [
    *(b"\r\n", b"\\x", b"\xef\xbb\xbf", b"\xed\xa0\x80", "İ\u2028٣".encode(), b"*100000000\r\n"),
    *(b"\xff" * 4, b"\xff" * 8, b"\xff" * 16, bytes(8), bytes(16), b"\xff" * 7 + b"\x7f"),
    *(b"\x80\x7f\xff\xff\xff", b"\x81\x7f" + b"\xff" * 7, b"\x81" + b"\xff" * 8, b"\xf0\x7f"),
]
_NUMBERS = [
    *(b"%d" % (2**bits + step) for bits in (8, 28, 31, 32, 63, 64) for step in (-1, 0)),
    *(b"", b"0", b"-1", b"-9223372036854775808", b"1e400", b"nan", b"1_0", b"9" * 5000),
]


def mutate(data, random):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 2, 4])):
        start, end, new = _edit(data, random)
        data[start:end] = new
    return bytes(data)


def _edit(data, random):
    """Most edits keep the size, or the first check of a length would catch nearly all."""
    at, span = random.randrange(len(data) or 1), random.randint(1, 24)
    old = data[at] if data else 0
    match random.randrange(12):
        case 0 | 1:
            return at, at + 1, [random.choice(_BYTES)]
        case 2 | 3:
            return at, at + 1, [old ^ 1 << random.randrange(8)]
        case 4 | 5:
            return at, at + 1, [(old + random.choice([-2, -1, 1, 2])) % 256]
        case 6 | 7:
            token = random.choice(_TOKENS)
            return at, at + random.choice([0, 1, len(token), len(token)]), token
        case 8:
            piece = data[random.randrange(len(data) or 1) :][:span]
            return at, at + random.choice([0, len(piece)]), piece
        case 9:
            return at, random.choice([at + 1, at + span, len(data)]), b""
    numbers = [match.span() for match in re.finditer(rb"[0-9]+", data)]
    return *random.choice(numbers or [(at, at)]), random.choice(_NUMBERS)


def check_mutants(originals, is_accepted, count, *, mutate=mutate):
    """`is_accepted(mutant)` makes its own assertions, and says whether the input was taken."""
    random, outcomes = Random(SEED), set()
    for number in range(COUNT or count):
        mutant = mutate(random.choice(originals), random)
        try:
            outcomes.add(is_accepted(mutant))
        except BaseException as error:  # A hang ends in pytest's timeout, which is one.
            error.add_note(f"mutant {number} of seed {SEED}: {mutant!r}")
            raise
    assert outcomes == {True, False}


@contextlib.contextmanager
def allocating_little():
    """It counts all threads."""
    tracemalloc.start()
    try:
        yield
    finally:
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < MOST_ALLOCATED
