"""CLIENT: a connection's own switches, and listing, closing and pausing connections."""

import re
from collections.abc import Callable

from redistrio.core.arguments import Arguments
from redistrio.core.block import parse_timeout_ms
from redistrio.core.client import Client, describe
from redistrio.core.clients import AccessControl, Clients
from redistrio.core.command import Family
from redistrio.core.pauses import Pauses
from redistrio.core.state import Paused
from redistrio.features.tracking import commands as tracking_commands
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, syntax_error, wrong_subcommand_arity
from redistrio.protocol.numbers import INT64_MAX, parse_int, parse_int_between
from redistrio.protocol.replies import OK, Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("connection", acl="connection")
family.container("CLIENT", "Inspect and manage connections", since="2.4.0")
family.include(tracking_commands.family)

_OWN = "noscript loading stale"
_ADMIN = "admin noscript loading stale"


# This connection


_is_one_word = re.compile(rb"[!-~]*").fullmatch


def check_client_name(name: bytes) -> bytes:
    if not _is_one_word(name):
        raise CommandError("Client names cannot contain spaces, newlines or special characters.")
    return name


@family.command("CLIENT ID", "Get this connection's id", since="5.0.0", arity=2, flags=_OWN)
def client_id(db: Database, client: Client, args: Request) -> Reply:
    return client.id


@family.command("CLIENT GETNAME", "Get this connection's name", since="2.6.9", arity=2, flags=_OWN)
def client_getname(db: Database, client: Client, args: Request) -> Reply:
    return client.name or None


@family.command(
    "CLIENT SETNAME connection-name", "Name this connection", since="2.6.9", arity=3, flags=_OWN
)
def client_setname(db: Database, client: Client, args: Request) -> Reply:
    client.name = check_client_name(args[2])
    return OK


@family.command(
    "CLIENT SETINFO <LIB-NAME libname | LIB-VER libver>",
    "Say which library this connection uses",
    since="7.2.0",
    arity=4,
    flags=_OWN,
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
    flags=_OWN,
    tips="nondeterministic_output",
)
def client_info(db: Database, client: Client, args: Request) -> Reply:
    return Verbatim(describe(client, args))


@family.command(
    "CLIENT REPLY <ON | OFF | SKIP>",
    "Switch this connection's replies on or off",
    since="3.2.0",
    arity=3,
    flags=_OWN,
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
    flags=_ADMIN,
)
def client_no_evict(db: Database, client: Client, args: Request) -> Reply:
    client.no_evict = Arguments(args, 2).one_of(b"ON", b"OFF") == b"ON"
    return OK


# All connections


_Filter = Callable[[Client], bool]


def _of_type(word: bytes) -> _Filter:
    name = to_text(word.lower())
    kind = "slave" if name == "replica" else name
    if kind not in ("normal", "pubsub", "master", "slave"):
        raise CommandError(f"Unknown client type '{to_text(word)}'")
    return lambda client: client.kind == kind


@family.command(
    "CLIENT LIST [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>]"
    " [ID client-id:integer [client-id:integer ...]]",
    "Describe the connections",
    since="2.4.0",
    arity=-2,
    flags=_ADMIN,
    tips="nondeterministic_output",
)
def client_list(clients: Clients, client: Client, args: Request) -> Reply:
    words, chosen = Arguments(args, 2), list(clients)
    if len(words) == 2 and words.accept(b"TYPE"):
        chosen = list(filter(_of_type(words.take()), chosen))
    elif len(words) >= 2 and words.accept(b"ID"):
        ids = [parse_int(word, "Invalid client ID") for word in words.rest()]
        chosen = [clients.by_id[number] for number in ids if number in clients.by_id]
    words.finish()
    return Verbatim("".join(describe(each, args if each is client else None) for each in chosen))


def _kill_filter(keyword: bytes, word: bytes, caller: Client, access: AccessControl) -> _Filter:
    match keyword:
        case b"ID":
            number = parse_int_between(word, 1, INT64_MAX, "client-id should be greater than 0")
            return lambda client: client.id == number
        case b"TYPE":
            return _of_type(word)
        case b"ADDR":
            return lambda client: client.link.address == to_text(word)
        case b"LADDR":
            return lambda client: client.link.local_address == to_text(word)
        case b"USER":
            if not access.has_user(word):
                raise CommandError(f"No such user '{to_text(word)}'")
            return lambda client: client.user is not None and client.user.name == word
        case b"SKIPME" if word.lower() in (b"yes", b"no"):
            return lambda client: client is not caller or word.lower() == b"no"
    raise syntax_error()


@family.command(
    "CLIENT KILL [ip:port] [ID client-id:integer] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>]"
    " [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>]",
    "Close connections",
    since="2.4.0",
    arity=-3,
    flags=_ADMIN,
)
def client_kill(clients: Clients, client: Client, args: Request) -> Reply:
    by_address_alone = len(args) == 3
    words = Arguments([b"ADDR", args[2], b"SKIPME", b"no"] if by_address_alone else args[2:], 0)
    filters = {b"SKIPME": _kill_filter(b"SKIPME", b"yes", client, clients.access)}
    while words:
        keyword = words.keyword()
        filters[keyword] = _kill_filter(keyword, words.take(), client, clients.access)
    pool = [other for other in clients if all(passes(other) for passes in filters.values())]
    for victim in pool:
        (clients.remove if victim is client else clients.kill)(victim)
    if not by_address_alone:
        return len(pool)
    if not pool:
        raise CommandError("No such client")
    return OK


@family.command(
    "CLIENT UNBLOCK client-id:integer [TIMEOUT | ERROR]",
    "End a connection's wait for keys",
    since="5.0.0",
    arity=-3,
    flags=_ADMIN,
)
def client_unblock(clients: Clients, client: Client, args: Request) -> Reply:
    if len(args) > 4:
        raise wrong_subcommand_arity(args)
    reason = args[3].upper() if len(args) == 4 else b"TIMEOUT"
    if reason not in (b"TIMEOUT", b"ERROR"):
        raise CommandError("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
    target = clients.by_id.get(parse_int(args[2]))
    if target is None or target.block is None or not target.block.can_time_out:
        return 0
    if reason == b"ERROR":
        error = CommandError("client unblocked via CLIENT UNBLOCK", "UNBLOCKED")
        clients.blocking.finish(target, error)
    else:
        clients.blocking.time_out(target)
    return 1


@family.command(
    "CLIENT PAUSE timeout:integer [WRITE | ALL]",
    "Hold all commands, or only writes, for so many milliseconds",
    since="2.9.50",
    arity=-3,
    flags=_ADMIN,
)
def client_pause(pauses: Pauses, client: Client, args: Request) -> Reply:
    if len(args) > 4:
        raise wrong_subcommand_arity(args)
    mode = args[3].upper() if len(args) == 4 else b"ALL"
    if mode not in (b"WRITE", b"ALL"):
        raise CommandError("CLIENT PAUSE mode must be WRITE or ALL")
    holds = Paused.WRITES if mode == b"WRITE" else Paused.ALL
    pauses.pause_clients(holds, parse_timeout_ms(args[2]))
    return OK


@family.command("CLIENT UNPAUSE", "End a CLIENT PAUSE", since="6.2.0", arity=2, flags=_ADMIN)
def client_unpause(pauses: Pauses, client: Client, args: Request) -> Reply:
    pauses.unpause_clients()
    return OK
