"""A connection's own name and switches."""

import re

from redistrio.commands.clients.container import ADMIN, OWN, family
from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.description import describe
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import OK, Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

_is_one_word = re.compile(rb"[!-~]*").fullmatch


def check_client_name(name: bytes) -> bytes:
    if not _is_one_word(name):
        raise CommandError("Client names cannot contain spaces, newlines or special characters.")
    return name


@family.command("CLIENT ID", "Get this connection's id", since="5.0.0", arity=2, flags=OWN)
def client_id(db: Database, client: Client, args: Request) -> Reply:
    return client.id


@family.command("CLIENT GETNAME", "Get this connection's name", since="2.6.9", arity=2, flags=OWN)
def client_getname(db: Database, client: Client, args: Request) -> Reply:
    return client.name or None


@family.command(
    "CLIENT SETNAME connection-name", "Name this connection", since="2.6.9", arity=3, flags=OWN
)
def client_setname(db: Database, client: Client, args: Request) -> Reply:
    client.name = check_client_name(args[2])
    return OK


@family.command(
    "CLIENT SETINFO <LIB-NAME libname | LIB-VER libver>",
    "Say which library this connection uses",
    since="7.2.0",
    arity=4,
    flags=OWN,
)
def client_setinfo(db: Database, client: Client, args: Request) -> Reply:
    attribute = to_text(args[2])
    if attribute.lower() not in ("lib-name", "lib-ver"):
        raise CommandError(f"Unrecognized option '{attribute}'")
    if not _is_one_word(args[3]):
        raise CommandError(f"{attribute} cannot contain spaces, newlines or special characters.")
    client.library[attribute.lower()] = args[3]
    return OK


@family.command(
    "CLIENT INFO",
    "Describe this connection",
    since="6.2.0",
    arity=2,
    flags=OWN,
    tips="nondeterministic_output",
)
def client_info(db: Database, client: Client, args: Request) -> Reply:
    return Verbatim(describe(client, args))


@family.command(
    "CLIENT REPLY <ON | OFF | SKIP>",
    "Switch this connection's replies on or off",
    since="3.2.0",
    arity=3,
    flags=OWN,
)
def client_reply(db: Database, client: Client, args: Request) -> Reply:
    mode = Arguments(args, 2).one_of(b"ON", b"OFF", b"SKIP")
    if mode == b"SKIP":
        client.replies_to_skip = 2  # This one and the next.
    else:
        client.muted, client.replies_to_skip = mode == b"OFF", 0
    return OK


@family.command(
    "CLIENT NO-EVICT <ON | OFF>",
    "Exempt this connection from client eviction",
    since="7.0.0",
    arity=3,
    flags=ADMIN,
)
def client_no_evict(db: Database, client: Client, args: Request) -> Reply:
    client.no_evict = Arguments(args, 2).one_of(b"ON", b"OFF") == b"ON"
    return OK
