"""OBJECT: how a value is held, and how it has been used."""

from collections.abc import Callable

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.keyspace.database import Database
from redistrio.keyspace.value import Value, encoding
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("generic", acl="keyspace")
family.container("OBJECT", "Inspect how a key is held", since="2.2.3")

_Property = Callable[[Database, bytes, Value], Reply]
_SWITCHING_NOTE = (
    " Please note that when switching between policies at runtime LRU and LFU data will take some"
    " time to adjust."
)


def _subcommand(name: str, summary: str, since: str) -> Callable[[_Property], None]:
    def declare(of_value: _Property) -> None:
        @family.command(
            f"OBJECT {name} key",
            summary,
            since=since,
            arity=3,
            flags="readonly",
            keys=Keys("RO", at=2),
            tips="nondeterministic_output",
        )
        def inspect(db: Database, client: Client, args: Request) -> Reply:
            value = db.lookup_untouched(args[2])
            return None if value is None else of_value(db, args[2], value)

    return declare


@_subcommand("ENCODING", "Get the layout that Redis would use for the value", "2.2.3")
def object_encoding(db: Database, key: bytes, value: Value) -> Reply:
    return encoding(value)


@_subcommand("REFCOUNT", "Get the number of keys that share the value, which is 1", "2.2.3")
def object_refcount(db: Database, key: bytes, value: Value) -> Reply:
    return 1


@_subcommand("IDLETIME", "Get the seconds since the key was used", "2.2.3")
def object_idletime(db: Database, key: bytes, value: Value) -> Reply:
    if db.config.maxmemory_policy.endswith("-lfu"):
        raise CommandError(
            "An LFU maxmemory policy is selected, idle time not tracked." + _SWITCHING_NOTE
        )
    return db.idle_ms(key) // 1000


@_subcommand("FREQ", "Get the key's logarithmic access counter", "4.0.0")
def object_freq(db: Database, key: bytes, value: Value) -> Reply:
    if not db.config.maxmemory_policy.endswith("-lfu"):
        raise CommandError(
            "An LFU maxmemory policy is not selected, access frequency not tracked."
            + _SWITCHING_NOTE
        )
    return db.frequency(key)
