"""Publish and subscribe."""

from collections.abc import Callable

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.core.pubsub import PubSub, Subscriptions
from redistrio.features.replication.sentinels import HELLO_CHANNEL, Sentinels
from redistrio.protocol.errors import CommandError, wrong_subcommand_arity
from redistrio.protocol.glob import compile_glob
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("pubsub")
family.container("PUBSUB", "Inspect the subscriptions", since="2.8.0")

_SUBSCRIBING = "pubsub noscript loading stale"
_PUBLISHING = "pubsub loading stale fast may_replicate"
_INSPECTING = "pubsub loading stale"

_Kind = Callable[[PubSub], Subscriptions]


def _declare_subscribing(prefix: str, noun: str, argument: str, since: str, kind: _Kind) -> None:
    sharded = prefix == "S"
    keys = Keys("not_key", last=-1) if sharded else ()

    @family.command(
        f"{prefix}SUBSCRIBE {argument} [{argument} ...]",
        f"Listen to {noun}",
        since=since,
        arity=-2,
        flags=_SUBSCRIBING,
        keys=keys,
    )
    def subscribe(pubsub: PubSub, client: Client, args: Request) -> Reply:
        if sharded and client.transaction:
            raise CommandError("SSUBSCRIBE isn't allowed for a DENY BLOCKING client")
        return kind(pubsub).subscribe(client, args[1:])

    @family.command(
        f"{prefix}UNSUBSCRIBE [{argument} [{argument} ...]]",
        f"Stop listening to some or all {noun}",
        since=since,
        arity=-1,
        flags=_SUBSCRIBING,
        keys=keys,
    )
    def unsubscribe(pubsub: PubSub, client: Client, args: Request) -> Reply:
        return kind(pubsub).unsubscribe(client, args[1:])


def _declare_inspecting(prefix: str, noun: str, argument: str, since: str, kind: _Kind) -> None:
    @family.command(
        f"PUBSUB {prefix}CHANNELS [pattern]",
        f"List the {noun} that have subscribers",
        since=since,
        arity=-2,
        flags=_INSPECTING,
    )
    def channels(pubsub: PubSub, client: Client, args: Request) -> Reply:
        if len(args) > 3:
            raise wrong_subcommand_arity(args)
        names = kind(pubsub).subscribers
        return list(filter(compile_glob(args[2]), names) if len(args) == 3 else names)

    @family.command(
        f"PUBSUB {prefix}NUMSUB [{argument} [{argument} ...]]",
        f"Count the subscribers of {noun}",
        since=since,
        arity=-2,
        flags=_INSPECTING,
    )
    def numsub(pubsub: PubSub, client: Client, args: Request) -> Reply:
        subscribers = kind(pubsub).subscribers
        return [part for name in args[2:] for part in (name, len(subscribers.get(name, ())))]


_declare_subscribing("", "channels", "channel", "2.0.0", lambda pubsub: pubsub.channels)
_declare_subscribing("P", "channel patterns", "pattern", "2.0.0", lambda pubsub: pubsub.patterns)
_declare_subscribing("S", "shard channels", "shardchannel", "7.0.0", lambda p: p.shard_channels)
_declare_inspecting("", "channels", "channel", "2.8.0", lambda pubsub: pubsub.channels)
_declare_inspecting("SHARD", "shard channels", "shardchannel", "7.0.0", lambda p: p.shard_channels)


@family.command(
    "PUBSUB NUMPAT", "Count the patterns in use", since="2.8.0", arity=2, flags=_INSPECTING
)
def numpat(pubsub: PubSub, client: Client, args: Request) -> Reply:
    return len(pubsub.patterns.subscribers)


def _flags_of_publish(sentinels: Sentinels, flags: frozenset[str], args: Request) -> frozenset[str]:
    is_local = args[1] == HELLO_CHANNEL and sentinels.hellos_stay_local
    return flags - {"may_replicate"} if is_local else flags


@family.command(
    "PUBLISH channel message",
    "Send a message to a channel",
    since="2.0.0",
    arity=3,
    flags=_PUBLISHING,
    find_flags=_flags_of_publish,
)
def publish(sentinels: Sentinels, client: Client, args: Request) -> Reply:
    if is_hello := args[1] == HELLO_CHANNEL:
        sentinels.hear(client, args[2])
    if not (is_hello and sentinels.hellos_stay_local):
        client.db.tell_replicas(*args)
    return sentinels.pubsub.publish(args[1], args[2])


@family.command(
    "SPUBLISH shardchannel message",
    "Send a message to a shard channel",
    since="7.0.0",
    arity=3,
    flags=_PUBLISHING,
    keys=Keys("not_key"),
)
def spublish(pubsub: PubSub, client: Client, args: Request) -> Reply:
    client.db.tell_replicas(*args)
    return pubsub.shard_channels.publish(args[1], args[2])
