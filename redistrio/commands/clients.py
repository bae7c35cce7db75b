"""CLIENT: naming, listing, pausing and closing connections."""

import re
from collections.abc import Callable

from redistrio.engine.arguments import Arguments
from redistrio.engine.blocking import parse_timeout_ms
from redistrio.engine.client import Client
from redistrio.engine.clients import Clients
from redistrio.engine.command import Family
from redistrio.engine.pauses import Paused, Pauses
from redistrio.keyspace.database import Database
from redistrio.log import one_line
from redistrio.protocol.errors import CommandError, syntax_error, wrong_subcommand_arity
from redistrio.protocol.numbers import INT64_MAX, parse_int, parse_int_between
from redistrio.protocol.replies import OK, Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("connection", acl="connection")
family.container("CLIENT", "Inspect and manage connections", since="2.4.0")

_OWN = "noscript loading stale"
_ADMIN = "admin noscript loading stale"
_is_one_word = re.compile(rb"[!-~]*").fullmatch

_Filter = Callable[[Client], bool]


def check_client_name(name: bytes) -> bytes:
    if not _is_one_word(name):
        raise CommandError("Client names cannot contain spaces, newlines or special characters.")
    return name


def describe(client: Client) -> str:
    """A line of CLIENT LIST."""
    link, now, transaction = client.link, client.db.clock.ms, client.transaction
    states = {
        "P": client.is_subscribed,
        "x": transaction,
        "b": client.is_waiting,
        "d": client.watch.broken,
        "c": client.closing,
        "U": link.is_unix,
        "e": client.no_evict,
    }
    unsent = link.unsent_size + sum(map(len, client.output))
    queued = [args for _, args in transaction.queued] if transaction else []
    queued_size = sum(len(word) for args in queued for word in args)
    fields = {
        "id": client.id,
        "addr": one_line(link.address),
        "laddr": one_line(link.local_address),
        "fd": link.descriptor,
        "name": client.name.decode(),
        "age": (now - client.created_ms) // 1000,
        "idle": (now - client.last_active_ms) // 1000,
        "flags": "".join(letter for letter, holds in states.items() if holds) or "N",
        "db": client.db.number,
        "sub": len(client.channels),
        "psub": len(client.patterns),
        "ssub": len(client.shard_channels),
        "multi": len(queued) if transaction else -1,
        "qbuf": client.requests.buffered,
        # Clients parse these fields, but we keep no such fixed buffers.
        "qbuf-free": 0,
        "argv-mem": sum(map(len, client.held or ())),
        "multi-mem": queued_size,
        "rbs": 0,
        "rbp": 0,
        "obl": 0,
        "oll": len(client.output),
        "omem": unsent,
        "tot-mem": client.requests.buffered + queued_size + unsent,
        "events": "rw" if link.unsent_size else "r",
        "cmd": client.last_command.command.name if client.last_command else "NULL",
        "user": "default",
        "redir": -1,
        "resp": 3 if client.resp3 else 2,
        **{name: value.decode() for name, value in client.library.items()},
    }
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"


def _of_type(word: bytes) -> _Filter:
    name = word.lower()
    if name not in (b"normal", b"pubsub", b"master", b"replica", b"slave"):
        raise CommandError(f"Unknown client type '{to_text(word)}'")
    return lambda client: name == (b"pubsub" if client.is_subscribed else b"normal")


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
    return Verbatim(describe(client))


@family.command(
    "CLIENT LIST [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]",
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
    return Verbatim("".join(map(describe, chosen)))


def _kill_filter(keyword: bytes, word: bytes, caller: Client) -> _Filter:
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
            if word != b"default":
                raise CommandError(f"No such user '{to_text(word)}'")
            return lambda client: True
        case b"SKIPME" if word.lower() in (b"yes", b"no"):
            return lambda client: client is not caller or word.lower() == b"no"
    raise syntax_error()


@family.command(
    "CLIENT KILL [ip:port] [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>]"
    " [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>]",
    "Close connections",
    since="2.4.0",
    arity=-3,
    flags=_ADMIN,
)
def client_kill(clients: Clients, client: Client, args: Request) -> Reply:
    by_address_alone = len(args) == 3
    words = Arguments([b"ADDR", args[2], b"SKIPME", b"no"] if by_address_alone else args[2:], 0)
    filters = {b"SKIPME": _kill_filter(b"SKIPME", b"yes", client)}
    while words:
        keyword = words.keyword()
        filters[keyword] = _kill_filter(keyword, words.take(), client)
    victims = [other for other in clients if all(passes(other) for passes in filters.values())]
    for victim in victims:
        (clients.remove if victim is client else clients.kill)(victim)
    if not by_address_alone:
        return len(victims)
    if not victims:
        raise CommandError("No such client")
    return OK


@family.command(
    "CLIENT UNBLOCK client-id [TIMEOUT | ERROR]",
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
    "CLIENT PAUSE timeout [WRITE | ALL]",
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
    scope = Paused.WRITES if mode == b"WRITE" else Paused.ALL
    pauses.impose_for_clients(scope, parse_timeout_ms(args[2]))
    return OK


@family.command("CLIENT UNPAUSE", "End a CLIENT PAUSE", since="6.2.0", arity=2, flags=_ADMIN)
def client_unpause(pauses: Pauses, client: Client, args: Request) -> Reply:
    pauses.lift("client")
    return OK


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
