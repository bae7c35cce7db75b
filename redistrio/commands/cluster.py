"""The commands of cluster mode, which answer as in a Redis that has it switched off.

The subcommands are declared all the same, so that ACL rules such as `+cluster|slots` are valid.
"""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("cluster")

_REFUSED = "Refused: there is no cluster mode"
_CHANGES = "admin stale no_async_loading"
_VARIES = "nondeterministic_output"
# Syntax, since, arity, flags and tips.
_SUBCOMMANDS = (
    ("ADDSLOTS slot:integer [slot:integer ...]", "3.0.0", -3, _CHANGES, ""),
    (
        "ADDSLOTSRANGE start-slot:integer end-slot:integer"
        " [start-slot:integer end-slot:integer ...]",
        "7.0.0",
        -4,
        _CHANGES,
        "",
    ),
    ("BUMPEPOCH", "3.0.0", 2, _CHANGES, _VARIES),
    ("COUNT-FAILURE-REPORTS node-id", "3.0.0", 3, "admin stale", _VARIES),
    ("COUNTKEYSINSLOT slot:integer", "3.0.0", 3, "stale", ""),
    ("DELSLOTS slot:integer [slot:integer ...]", "3.0.0", -3, _CHANGES, ""),
    (
        "DELSLOTSRANGE start-slot:integer end-slot:integer"
        " [start-slot:integer end-slot:integer ...]",
        "7.0.0",
        -4,
        _CHANGES,
        "",
    ),
    ("FAILOVER [FORCE | TAKEOVER]", "3.0.0", -2, _CHANGES, ""),
    ("FLUSHSLOTS", "3.0.0", 2, _CHANGES, ""),
    ("FORGET node-id", "3.0.0", 3, _CHANGES, ""),
    ("GETKEYSINSLOT slot:integer count:integer", "3.0.0", 4, "stale", _VARIES),
    ("HELP", "5.0.0", 2, "loading stale", ""),
    ("INFO", "3.0.0", 2, "stale", _VARIES),
    ("KEYSLOT name", "3.0.0", 3, "stale", ""),
    ("LINKS", "7.0.0", 2, "stale", _VARIES),
    ("MEET ip port:integer [bus-port:integer]", "3.0.0", -4, _CHANGES, ""),
    ("MYID", "3.0.0", 2, "stale", ""),
    ("NODES", "3.0.0", 2, "stale", _VARIES),
    ("REPLICAS node-id", "5.0.0", 3, "admin stale", _VARIES),
    ("REPLICATE node-id", "3.0.0", 3, _CHANGES, ""),
    ("RESET [HARD | SOFT]", "3.0.0", -2, "admin noscript stale", ""),
    ("SAVECONFIG", "3.0.0", 2, _CHANGES, ""),
    ("SET-CONFIG-EPOCH epoch:integer", "3.0.0", 3, _CHANGES, ""),
    ("SETSLOT slot:integer state [node-id]", "3.0.0", -4, _CHANGES, ""),
    ("SHARDS", "7.0.0", 2, "stale", _VARIES),
    ("SLAVES node-id", "3.0.0", 3, "admin stale", _VARIES),
    ("SLOTS", "3.0.0", 2, "stale", _VARIES),
)


@family.command("ASKING", _REFUSED, since="3.0.0", arity=1, flags="fast", acl="connection")
@family.command(
    "READONLY", _REFUSED, since="3.0.0", arity=1, flags="loading stale fast", acl="connection"
)
@family.command(
    "READWRITE", _REFUSED, since="3.0.0", arity=1, flags="loading stale fast", acl="connection"
)
def refuse(db: Database, client: Client, args: Request) -> Reply:
    raise CommandError("This instance has cluster support disabled")


family.container("CLUSTER", _REFUSED, since="3.0.0")
for syntax, since, arity, flags, tips in _SUBCOMMANDS:
    family.command(f"CLUSTER {syntax}", _REFUSED, since=since, arity=arity, flags=flags, tips=tips)(
        refuse
    )
