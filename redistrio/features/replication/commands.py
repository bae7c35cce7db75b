"""Becoming a replica or a master, serving replicas, and waiting for them."""

import math
import re

from redistrio.config.kinds import ConfigError
from redistrio.config.topics.replication import LONGEST_HOST, Address, check_host
from redistrio.core.arguments import Arguments
from redistrio.core.block import parse_timeout_ms
from redistrio.core.client import Client, describe
from redistrio.core.command import Family
from redistrio.features.replication.acknowledgements import Acknowledgements
from redistrio.features.replication.failover import Failovers
from redistrio.features.replication.replicas import Replicas
from redistrio.features.replication.role import Failover, Role
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import as_int, parse_int, parse_int_between
from redistrio.protocol.replies import NO_REPLY, OK, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server")
generic_family = Family("generic", acl="connection")

_REPLICAOF = "admin noscript stale no_async_loading"
_SYNC = "admin noscript no_async_loading no_multi"
# Hosts are shown in INFO, where a comma or an equals sign would forge a figure.
_is_host = re.compile(rb"[\w.:%-]*").fullmatch
_is_sentinel = re.compile(rb"sentinel-[0-9a-f]{8}-cmd").fullmatch


def _parse_host(word: bytes) -> str:
    try:
        return check_host(to_text(word))
    except ConfigError as error:
        raise CommandError(str(error)) from None


def _check_promotable(role: Role) -> None:
    if role.failure:
        raise CommandError(f"This replica lacks writes and needs a full sync: {role.failure}")


@family.command(
    "REPLICAOF <host port:integer | NO ONE>",
    "Follow a master, or become one",
    since="5.0.0",
    arity=3,
    flags=_REPLICAOF,
)
@family.command(
    "SLAVEOF <host port:integer | NO ONE>",
    "Follow a master, or become one",
    since="1.0.0",
    arity=3,
    flags=_REPLICAOF,
    replaced_by="REPLICAOF",
)
def replicaof(role: Role, client: Client, args: Request) -> Reply:
    if role.failover:
        raise CommandError("REPLICAOF not allowed while failing over.")
    asker = f"user request from '{describe(client).rstrip()}'"
    if (args[1].upper(), args[2].upper()) == (b"NO", b"ONE"):
        if role.master_link:
            role.apply_received(client)
            # Sentinel chooses by an INFO that may be seconds old. An operator may insist.
            if _is_sentinel(client.name):
                _check_promotable(role)
            role.promote()
            role.log.notice(f"MASTER MODE enabled ({asker})")
        return OK
    if client.replica:
        raise CommandError("Command is not valid when client is a replica.")
    master = Address(
        _parse_host(args[1]), parse_int_between(args[2], 0, 65535, "Invalid master port")
    )
    role.note_replicaof(client)
    master_link = role.master_link
    if (
        master_link
        and not master_link.refusal
        and str(master_link.address).lower() == str(master).lower()
    ):
        return Status("OK Already connected to specified master")
    role.apply_received(client)
    role.follow(master)
    if client.transaction and client.transaction.flags & {"write", "may_replicate"}:
        role.can_psync = False  # Those writes will never be in the stream.
    role.log.notice(f"REPLICAOF {master} enabled ({asker})")
    return OK


@family.command(
    "ROLE",
    "Say whether this is a master or a replica, and how far it has got",
    since="2.8.12",
    arity=1,
    flags="noscript loading stale fast",
    acl="admin dangerous",
)
def role_(role: Role, client: Client, args: Request) -> Reply:
    offset = role.replicas.stream.offset
    if master_link := role.master_link:
        return [
            "slave",
            *master_link.address,
            master_link.state.value,
            offset if master_link.is_up else -1,
        ]
    online = [each for each in role.replicas if each.state == "online"]
    listed = [
        [each.address.host, str(each.address.port), str(each.acknowledged)] for each in online
    ]
    return ["master", offset, listed]


@family.command("SYNC", "Ask for all data, then all writes", since="1.0.0", arity=1, flags=_SYNC)
@family.command(
    "PSYNC replicationid offset:integer",
    "Ask for the writes since an offset, or else for all data",
    since="2.8.0",
    arity=-3,
    flags=_SYNC,
)
def psync(role: Role, client: Client, args: Request) -> Reply:
    if client.replica:
        return NO_REPLY
    if len(args) > 3 and args[3].upper() == b"FAILOVER":
        _take_over(role, client, to_text(args[1]))
    if role.failover:
        raise CommandError("Can't SYNC while failing over", "NOMASTERLINK")
    if role.master_link and not role.master_link.is_up:
        raise CommandError("Can't SYNC while not connected with my master", "NOMASTERLINK")
    if client.output_size:
        raise CommandError("SYNC and PSYNC are invalid with pending output")
    if b"rdb-filter-only" in client.announced and b"eof" not in client.announced:
        raise CommandError("Filtered replica requires EOF capability")
    if len(args) > 1 and as_int(args[2]) is None:
        role.log.warning(
            f"Replica {client.link.address} asks for synchronization but with a wrong offset"
        )
    role.replicas.attach(client, (to_text(args[1]), parse_int(args[2])) if len(args) > 1 else None)
    return NO_REPLY


def _take_over(role: Role, client: Client, stream_id: str) -> None:
    role.log.warning(f"Failover request received for replid {stream_id[:40]}.")
    if not role.master_link:
        raise CommandError("PSYNC FAILOVER can't be sent to a master.")
    if stream_id.lower() != role.replicas.stream.id:
        raise CommandError("PSYNC FAILOVER replid must match my replid.")
    if role.is_overruled(client):
        raise CommandError("PSYNC FAILOVER is overruled by a later REPLICAOF.")
    role.apply_received(client)
    _check_promotable(role)
    role.record.keep(None)
    role.promote()
    role.log.notice(f"MASTER MODE enabled (failover request from '{describe(client).rstrip()}')")


@family.command(
    "REPLCONF [option value [option value ...]]",
    "Tell the master about this replica",
    since="3.0.0",
    arity=-1,
    flags="admin noscript loading stale allow_busy",
)
def replconf(replicas: Replicas, client: Client, args: Request) -> Reply:
    if len(args) % 2 == 0:
        raise syntax_error()
    for word, value in zip(args[1::2], args[2::2], strict=True):
        option = word.lower()
        if option in (b"ack", b"getack"):
            replica, offset = replicas.of(client), as_int(value)
            if replica and option == b"ack" and offset is not None:
                if b"RESYNC" in args[3::2]:  # See `MasterFollower._announce_resync`.
                    replicas.drop_for_resync(replica)
                else:
                    replicas.acknowledge(replica, offset)
            return NO_REPLY
        if option != b"capa":
            _check_announcement(word, value)
            client.announced[option] = value
        elif value.lower() in (b"eof", b"psync2"):
            client.announced[value.lower()] = b""
    return OK


def _check_announcement(option: bytes, value: bytes) -> None:
    match option.lower():
        case b"listening-port":
            parse_int(value)
        case b"ip-address" if len(value) > LONGEST_HOST:
            raise CommandError(
                f"REPLCONF ip-address provided by replica instance is too long: {len(value)} bytes"
            )
        case b"ip-address":
            if not _is_host(value):
                raise CommandError("REPLCONF ip-address is not an address or a host name")
        case b"rdb-only":
            parse_int_between(value, 0, 1, "value is out of range, value must between 0 and 1")
        case b"rdb-filter-only":
            for part in value.split():
                if part.lower() != b"functions":
                    raise CommandError(f"Unsupported rdb-filter-only option: {to_text(part)}")
        case _:
            raise CommandError(f"Unrecognized REPLCONF option: {to_text(option)}")


@generic_family.command(
    "WAIT numreplicas:integer timeout:integer",
    "Wait until enough replicas have the writes so far, and count them",
    since="3.0.0",
    arity=3,
    flags="noscript",
    tips="request_policy:all_shards response_policy:agg_min",
)
def wait(acknowledgements: Acknowledgements, client: Client, args: Request) -> Reply:
    if client.db.config.replicaof:
        raise CommandError(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if"
            " a replica is configured to be writable (which is not the default) writes to replicas"
            " are just local and are not propagated."
        )
    return acknowledgements.wait(client, parse_int(args[1]), parse_timeout_ms(args[2]))


@family.command(
    "FAILOVER [TO host port:integer [FORCE]] [ABORT] [TIMEOUT milliseconds:integer]",
    "Swap roles with a replica, losing no write",
    since="6.2.0",
    arity=-1,
    flags="admin noscript stale",
)
def failover(failovers: Failovers, client: Client, args: Request) -> Reply:
    role = failovers.role
    if len(args) == 2 and args[1].upper() == b"ABORT":
        if not role.failover:
            raise CommandError("No failover in progress.")
        role.abort_failover("Failover manually aborted")
        return OK
    order = _parse_failover(args, client.db.clock.steady())
    _check_failover(role, order)
    role.log.notice(f"FAILOVER requested to {order.target or 'any replica'}.")
    failovers.start(order)
    return OK


def _parse_failover(args: Request, now: float) -> Failover:
    words, order = Arguments(args, 1), Failover(None)
    while words:
        keyword = words.keyword()
        if keyword == b"TIMEOUT" and order.deadline == math.inf:
            if (ms := words.integer()) <= 0:
                raise CommandError("FAILOVER timeout must be greater than 0")
            order.deadline = now + ms / 1000
        elif keyword == b"TO" and not order.target and len(words) >= 2:
            order.target = Address(_parse_host(words.take()), words.integer())
        elif keyword == b"FORCE" and not order.is_forced:
            order.is_forced = True
        else:
            raise syntax_error()
    return order


def _check_failover(role: Role, order: Failover) -> None:
    if role.failover:
        raise CommandError("FAILOVER already in progress.")
    if role.master_link:
        raise CommandError("FAILOVER is not valid when server is a replica.")
    if not role.replicas:
        raise CommandError("FAILOVER requires connected replicas.")
    if order.is_forced and (order.deadline == math.inf or not order.target):
        raise CommandError(
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        )
    states = [each.state for each in role.replicas if each.address == order.target]
    if order.target and not states:
        raise CommandError("FAILOVER target HOST and PORT is not a replica.")
    if order.target and "online" not in states:
        raise CommandError("FAILOVER target replica is not online.")
