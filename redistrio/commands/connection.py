"""Opening, checking and closing a connection."""

from redistrio.commands.client import check_client_name
from redistrio.commands.keys import named_database
from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.command import Family
from redistrio.features.acl.access import Access
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError, syntax_error, wrong_arity
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.version import REDIS_VERSION

family = Family("connection", acl="connection")

_BEFORE_AUTH = "noscript loading stale fast no_auth allow_busy"
_PONG = Status("PONG")


@family.command(
    "PING [message]",
    "Check that the server answers",
    since="1.0.0",
    arity=-1,
    flags="fast",
    tips="request_policy:all_shards response_policy:all_succeeded",
)
def ping(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2:
        raise wrong_arity("ping")
    if client.is_subscribed and not client.resp3:
        return b"pong", b"".join(args[1:])
    return args[1] if len(args) == 2 else _PONG


@family.command(
    "ECHO message", "Get the message back", since="1.0.0", arity=2, flags="loading stale fast"
)
def echo(db: Database, client: Client, args: Request) -> Reply:
    return args[1]


@family.command(
    "SELECT index:integer",
    "Change to another database",
    since="1.0.0",
    arity=2,
    flags="loading stale fast",
)
def select(keyspace: Keyspace, client: Client, args: Request) -> Reply:
    client.db = named_database(keyspace, args[1])
    return OK


@family.command(
    "AUTH [username] password", "Log in as a user", since="1.0.0", arity=-2, flags=_BEFORE_AUTH
)
def auth(access: Access, client: Client, args: Request) -> Reply:
    if len(args) > 3:
        raise syntax_error()
    if len(args) == 2 and access.default_user.profile.nopass:
        raise CommandError(
            "AUTH <password> called without any password configured for the default user."
            " Are you sure your configuration is correct?"
        )
    access.log_in(client, args[1] if len(args) == 3 else b"default", args[-1], args[0])
    return OK


@family.command(
    "HELLO [protover:integer [AUTH username password] [SETNAME clientname]]",
    "Choose the protocol version and describe the server",
    since="6.0.0",
    arity=-1,
    flags=_BEFORE_AUTH,
)
def hello(access: Access, client: Client, args: Request) -> Reply:
    words, version = Arguments(args, 1), 3 if client.resp3 else 2
    if words:
        version = words.integer("Protocol version is not an integer or out of range")
        if version not in (2, 3):
            raise CommandError("unsupported protocol version", "NOPROTO")
    credentials, name = None, client.name
    while words:
        option = words.take()
        if option.upper() == b"AUTH" and len(words) >= 2:
            credentials = words.take(), words.take()
        elif option.upper() == b"SETNAME" and words:
            name = check_client_name(words.take())
        else:
            raise CommandError(f"Syntax error in HELLO option '{to_text(option)}'")
    if credentials:
        access.log_in(client, *credentials, args[0])
    if access.asks_for_password and not client.authenticated:
        raise CommandError(
            "HELLO must be called with the client already authenticated, otherwise the HELLO AUTH"
            " <user> <pass> option can be used to authenticate the client and select the RESP"
            " protocol version at the same time",
            "NOAUTH",
        )
    client.name, client.resp3 = name, version == 3
    return {
        "server": "redis",
        "version": REDIS_VERSION,
        "proto": version,
        "id": client.id,
        "mode": "standalone",
        "role": "replica" if client.db.config.replicaof else "master",
        "modules": [],
    }


@family.command(
    "RESET", "Make the connection as good as new", since="6.2.0", arity=1, flags=_BEFORE_AUTH
)
def reset(clients: Clients, client: Client, args: Request) -> Reply:
    clients.reset(client)
    return Status("RESET")


@family.command("QUIT", "Close the connection", since="1.0.0", arity=-1, flags=_BEFORE_AUTH)
def quit_(clients: Clients, client: Client, args: Request) -> Reply:
    clients.remove(client)
    return OK
