"""MEMORY: what the data takes."""

import contextlib
import ctypes
import gc
import sys

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.features.eviction.breakdown import resident_size
from redistrio.features.eviction.doctor import diagnose
from redistrio.features.eviction.estimate import Estimate
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import syntax_error
from redistrio.protocol.replies import OK, Reply, Verbatim
from redistrio.protocol.requests import Request

family = Family("server")
family.container("MEMORY", "Inspect the use of memory", since="4.0.0")

_REPORT_TIPS = "nondeterministic_output request_policy:all_shards response_policy:special"


@family.command(
    "MEMORY USAGE key [SAMPLES count:integer]",
    "Estimate the bytes that a key and its value take",
    since="4.0.0",
    arity=-3,
    flags="readonly",
    keys=Keys("RO", at=2),
)
def memory_usage(db: Database, client: Client, args: Request) -> Reply:
    """Every element is counted as it comes and goes, so there is no need for samples."""
    key, words = args[2], Arguments(args, 3)
    while words:
        words.one_of(b"SAMPLES")
        if words.integer() < 0:
            raise syntax_error()
    return db.memory_of(key)


@family.command(
    "MEMORY STATS", "Get what the memory is used for", since="4.0.0", arity=2, tips=_REPORT_TIPS
)
def memory_stats(estimate: Estimate, client: Client, args: Request) -> Reply:
    return estimate.breakdown().for_stats()


@family.command(
    "MEMORY DOCTOR", "Get a report on memory problems", since="4.0.0", arity=2, tips=_REPORT_TIPS
)
def memory_doctor(estimate: Estimate, client: Client, args: Request) -> Reply:
    return Verbatim(diagnose(estimate.breakdown()))


@family.command(
    "MEMORY MALLOC-STATS",
    "Get the figures of Python's allocator, for the whole process",
    since="4.0.0",
    arity=2,
    tips=_REPORT_TIPS,
)
def memory_malloc_stats(db: Database, client: Client, args: Request) -> Reply:
    lines = [f"Resident bytes: {resident_size()}", f"Allocated blocks: {sys.getallocatedblocks()}"]
    for number, generation in enumerate(gc.get_stats()):
        figures = ", ".join(f"{count} {name}" for name, count in generation.items())
        lines.append(f"Garbage collector, generation {number}: {figures}")
    return Verbatim("\n".join(lines) + "\n")


@family.command(
    "MEMORY PURGE",
    "Have the allocator give free pages back to the system",
    since="4.0.0",
    arity=2,
    tips="request_policy:all_shards response_policy:all_succeeded",
)
def memory_purge(db: Database, client: Client, args: Request) -> Reply:
    with contextlib.suppress(AttributeError):  # Only glibc has it.
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
    return OK
