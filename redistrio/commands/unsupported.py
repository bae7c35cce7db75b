"""Cluster mode and modules. Their commands answer as in a Redis that has both switched off."""

from redistrio.engine.client import Client
from redistrio.engine.command import Family
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

cluster_family = Family("cluster", acl="connection")
family = Family("server")

_NO_CLUSTER = "Refused: there is no cluster mode"
_NO_MODULES = "Refused: there are no modules"
_MODULE_FLAGS = "admin noscript no_async_loading"


@cluster_family.command(
    "CLUSTER subcommand [arg [arg ...]]", _NO_CLUSTER, since="3.0.0", arity=-2, acl=""
)
@cluster_family.command("ASKING", _NO_CLUSTER, since="3.0.0", arity=1, flags="fast")
@cluster_family.command("READONLY", _NO_CLUSTER, since="3.0.0", arity=1, flags="loading stale fast")
@cluster_family.command(
    "READWRITE", _NO_CLUSTER, since="3.0.0", arity=1, flags="loading stale fast"
)
def refuse_cluster(db: Database, client: Client, args: Request) -> Reply:
    raise CommandError("This instance has cluster support disabled")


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


@family.command(
    "MODULE LOAD path [arg [arg ...]]", _NO_MODULES, since="4.0.0", arity=-3, flags=_MODULE_FLAGS
)
@family.command(
    "MODULE LOADEX path [arg [arg ...]]", _NO_MODULES, since="7.0.0", arity=-3, flags=_MODULE_FLAGS
)
@family.command("MODULE UNLOAD name", _NO_MODULES, since="4.0.0", arity=3, flags=_MODULE_FLAGS)
def refuse_module(db: Database, client: Client, args: Request) -> Reply:
    raise CommandError("MODULE command not allowed. redistrio does not support modules.")
