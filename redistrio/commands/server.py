"""TIME, LOLWUT and MODULE: what a client can ask of the server as a program."""

import math

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import parse_int
from redistrio.protocol.replies import Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.version import REDIS_VERSION

family = Family("server")

_COLUMNS, _ROWS = 72, 11
_STRANDS = "#o."


@family.command(
    "LOLWUT [VERSION version:integer]",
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


_REFUSED = "Refused: there are no modules"
_FLAGS = "admin noscript no_async_loading"

family.container("MODULE", "Modules, of which there are none", since="4.0.0", help_since="5.0.0")


@family.command(
    "MODULE LIST",
    "Get an empty list",
    since="4.0.0",
    arity=2,
    flags="admin noscript",
    tips="nondeterministic_output_order",
)
def module_list(db: Database, client: Client, args: Request) -> Reply:
    return []


@family.command("MODULE LOAD path [arg [arg ...]]", _REFUSED, since="4.0.0", arity=-3, flags=_FLAGS)
@family.command(
    "MODULE LOADEX path [arg [arg ...]]", _REFUSED, since="7.0.0", arity=-3, flags=_FLAGS
)
@family.command("MODULE UNLOAD name", _REFUSED, since="4.0.0", arity=3, flags=_FLAGS)
def refuse_module(db: Database, client: Client, args: Request) -> Reply:
    raise CommandError("MODULE command not allowed. redistrio does not support modules.")


@family.command(
    "TIME",
    "Get the server's Unix time, in seconds and microseconds",
    since="2.6.0",
    arity=1,
    flags="loading stale fast",
    tips="nondeterministic_output",
)
def time(db: Database, client: Client, args: Request) -> Reply:
    return [b"%d" % part for part in divmod(int(db.clock.wall() * 1e6), 10**6)]
