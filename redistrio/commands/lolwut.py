"""LOLWUT: three waves, braided."""

import math

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.keyspace.database import Database
from redistrio.protocol.numbers import parse_int
from redistrio.protocol.replies import Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.version import REDIS_VERSION

family = Family("server")

_COLUMNS, _ROWS = 72, 11
_STRANDS = "#o."


@family.command(
    "LOLWUT [VERSION version]",
    "Get a picture and the version",
    since="5.0.0",
    arity=-1,
    flags="readonly fast",
)
def lolwut(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2 and args[1].upper() == b"VERSION":
        parse_int(args[2])
    picture = _braid(turns=db.random.uniform(1, 2.5), phase=db.random.uniform(0, math.tau))
    return Verbatim(f"{picture}\n\nA trio. Redis ver. {REDIS_VERSION}\n")


def _braid(turns: float, phase: float) -> str:
    rows = [[" "] * _COLUMNS for _ in range(_ROWS)]
    for column in range(_COLUMNS):
        angles = {
            strand: phase + math.tau * (turns * column / _COLUMNS + number / len(_STRANDS))
            for number, strand in enumerate(_STRANDS)
        }
        for strand in sorted(angles, key=lambda strand: math.cos(angles[strand])):  # Back to front.
            rows[round((1 + math.sin(angles[strand])) / 2 * (_ROWS - 1))][column] = strand
    return "\n".join("".join(row).rstrip() for row in rows)
