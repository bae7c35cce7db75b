"""The MEMORY command, which reports on what the data takes."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.features.eviction.estimate import Breakdown, Estimate, resident_size
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import syntax_error
from redistrio.protocol.replies import OK, Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import human

family = Family("server")
family.container("MEMORY", "Inspect the use of memory", since="4.0.0")

_REPORT_TIPS = "nondeterministic_output request_policy:all_shards response_policy:special"

_MB = 1024 * 1024
_LEAST_TO_JUDGE = 5 * _MB
_INTERPRETER = 64 * _MB
"""More than Python and the libraries take before there is any data."""


@family.command(
    "MEMORY USAGE key [SAMPLES count:integer]",
    "Estimate the bytes that a key and its value take",
    since="4.0.0",
    arity=-3,
    flags="readonly",
    keys=Keys("RO", at=2),
)
def memory_usage(db: Database, client: Client, args: Request) -> Reply:
    """SAMPLES is checked and ignored, because each value keeps its size up to date."""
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
    return Verbatim(_diagnose(estimate.breakdown()))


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


# The findings of MEMORY DOCTOR


def _diagnose(memory: Breakdown) -> str:
    if memory.used < _LEAST_TO_JUDGE:
        return "This instance is empty or is using very little memory: there is nothing to judge.\n"
    findings = "".join(f" * {finding}\n" for finding in _findings(memory))
    return f"Memory issues:\n\n{findings}" if findings else "No memory issue was found.\n"


def _findings(memory: Breakdown) -> Iterator[str]:
    used = human(memory.used)
    if memory.peak > 1.5 * memory.used:
        yield (
            f"Peak memory: {human(memory.peak)} was once in use, and {used} is now. What was freed"
            " is used again, but may not have gone back to the system. MEMORY PURGE may help."
        )
    if memory.resident - _INTERPRETER > 1.5 * memory.used:
        yield (
            f"High RSS: the process has {human(memory.resident)} resident, against an estimate of"
            f" {used}. The rest is free space between objects, or belongs to the host program."
        )
    if memory.clients > max(memory.used // 4, _LEAST_TO_JUDGE):
        yield (
            f"Big client buffers: clients hold {human(memory.clients)}. CLIENT LIST shows which,"
            " and 'maxmemory-clients' sets a limit."
        )
    if (waiting := memory.exempt["clients.slaves"]) > 10 * _MB:
        yield (
            f"Big replica buffers: {human(waiting)} waits to be sent. INFO replication shows which"
            " replica is behind."
        )
