"""Listing, closing, unblocking and pausing connections."""

from collections.abc import Callable

from redistrio.commands.clients.container import ADMIN, family
from redistrio.core.arguments import Arguments
from redistrio.core.blocking import parse_timeout_ms
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.description import describe
from redistrio.core.pauses import Paused, Pauses
from redistrio.features.acl.access import Access
from redistrio.protocol.errors import CommandError, syntax_error, wrong_subcommand_arity
from redistrio.protocol.numbers import INT64_MAX, parse_int, parse_int_between
from redistrio.protocol.replies import OK, Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

_Filter = Callable[[Client], bool]


def _of_type(word: bytes) -> _Filter:
    name = to_text(word.lower())
    kind = "slave" if name == "replica" else name
    if kind not in ("normal", "pubsub", "master", "slave"):
        raise CommandError(f"Unknown client type '{to_text(word)}'")
    return lambda client: client.kind == kind


@family.command(
    "CLIENT LIST [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]",
    "Describe the connections",
    since="2.4.0",
    arity=-2,
    flags=ADMIN,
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


def _kill_filter(keyword: bytes, word: bytes, caller: Client, access: Access) -> _Filter:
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
            if word not in access.users:
                raise CommandError(f"No such user '{to_text(word)}'")
            return lambda client: client.user is not None and client.user.name == word
        case b"SKIPME" if word.lower() in (b"yes", b"no"):
            return lambda client: client is not caller or word.lower() == b"no"
    raise syntax_error()


@family.command(
    "CLIENT KILL [ip:port] [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>]"
    " [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>]",
    "Close connections",
    since="2.4.0",
    arity=-3,
    flags=ADMIN,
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
    "CLIENT UNBLOCK client-id [TIMEOUT | ERROR]",
    "End a connection's wait for keys",
    since="5.0.0",
    arity=-3,
    flags=ADMIN,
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
    flags=ADMIN,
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


@family.command("CLIENT UNPAUSE", "End a CLIENT PAUSE", since="6.2.0", arity=2, flags=ADMIN)
def client_unpause(pauses: Pauses, client: Client, args: Request) -> Reply:
    pauses.lift("client")
    return OK
