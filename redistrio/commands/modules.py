"""MODULE, in a server that can load none."""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("server")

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
