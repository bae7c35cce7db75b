"""MEMORY DOCTOR."""

from collections.abc import Iterator

from redistrio.features.eviction.breakdown import Breakdown
from redistrio.protocol.text import human

_MB = 1024 * 1024
_LEAST_TO_JUDGE = 5 * _MB
_INTERPRETER = 64 * _MB
"""More than Python and the libraries take before there is any data."""


def diagnose(memory: Breakdown) -> str:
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
