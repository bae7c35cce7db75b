"""What is left out when replies, events and contents are compared, and why."""

import re
from dataclasses import dataclass
from itertools import groupby

from tests.differential.grammar import COMMANDS, name_of
from tests.differential.vocabulary import FAR_FUTURE
from tests.support.wire import Double, Error, as_dict

_HOUR = 60 * 60
_TOO_LARGE = Error("ERR Elements are too large to be stored")
_ID_TOO_LOW = Error(
    "ERR The ID specified in XADD is equal or smaller than the target stream top item"
)
_LOOKUP_EVENT = re.compile(rb":(keymiss|expired)")


@dataclass(eq=False)
class Roughly:
    """A figure read off the clock, which two servers never read at the same instant."""

    value: int
    per_second: int = 1000

    def __eq__(self, other):
        return isinstance(other, Roughly) and (
            abs(self.value - other.value) < _HOUR * self.per_second
        )


def _expiry(value, per_second=1000):
    """Exact if it was given as a point in time, or says that there is none."""
    is_exact = value < 0 or abs(value // per_second - FAR_FUTURE) < _HOUR
    return value if is_exact else Roughly(value, per_second)


def comparable(request, reply):
    """`reply` without what Redis leaves open."""
    name = name_of(request)
    if name == "xadd" and reply == _TOO_LARGE:
        return _ID_TOO_LOW  # When a sequence number overflows, Redis chooses by a stale errno.
    if isinstance(reply, Error) or reply is None or name not in COMMANDS:
        return reply
    if COMMANDS[name].group == "sorted-set":
        reply = _unsigned_zeros(reply)
    match name:
        case "ttl" | "pttl" | "object|idletime":
            return reply if reply < 0 else Roughly(reply, 1000 if name == "pttl" else 1)
        case "expiretime" | "pexpiretime":
            return _expiry(reply, 1000 if name == "pexpiretime" else 1)
        case "xpending" if len(request) > 3:
            return [_with_rough(row, 2) for row in reply]
        case "xinfo|consumers":
            return [_with_rough(row, 5) for row in reply]
        case "xinfo|stream":
            return _stream_info(reply)
        case "randomkey" | "spop" | "srandmember" | "hrandfield" | "zrandmember":
            return _shape(reply)  # A random pick.
        case "object|encoding" if reply == b"int":
            return b"embstr"  # Redis remembers that INCRBYFLOAT wrote a number; we go by its bytes.
        case "dump":
            return _shape(reply)  # It holds times and hash order. RESTORE shows what is in it.
        case "scan" | "sscan" | "hscan" | "zscan":
            # Where a cursor stops, and so what a part of a scan holds, follows from hash order.
            cursor, *options = request[1 if name == "scan" else 2 :]
            is_whole = cursor == b"0" and options[-2:] == [b"COUNT", b"1000"]
            step = 2 if name in ("hscan", "zscan") else 1
            return [reply[0], _sorted(reply[1], step)] if is_whole else list(map(type, reply))
        case "pubsub|channels" | "pubsub|shardchannels":
            return _sorted(reply, 1)  # Hash order.
    if "nondeterministic_output_order" in COMMANDS[name].tips:
        return _sorted(reply, 2 if name == "hgetall" else 1)  # Hash order.
    return reply


def comparable_contents(found):
    return {
        key: (kind, _unsigned_zeros(value) if kind == "zset" else value, _expiry(when))
        for key, (kind, value, when) in found.items()
    }


def comparable_messages(messages):
    """Hash order decides which pattern is served first, and which channel is left first."""
    rows = [part for each in messages for part in _split_farewell(each)]
    return sorted(rows, key=repr)


def comparable_events(messages):
    """SORT looks weights up in hash order, and so misses or expires keys in that order."""
    runs = groupby(messages, lambda message: bool(_LOOKUP_EVENT.search(b":".join(message))))
    return [each for are_lookups, run in runs for each in (sorted(run) if are_lookups else run)]


def _split_farewell(message):
    if isinstance(message, list) and message[0].endswith(b"unsubscribe"):
        return [type(message)([message[0], part]) for part in message[1:]]
    return [message]


def _unsigned_zeros(reply):
    """Whether a score keeps its -0 follows from Redis's encoding at the moment it was stored."""
    if isinstance(reply, list):
        return type(reply)(map(_unsigned_zeros, reply))
    return {b"-0": b"0", Double(b"-0"): Double(b"0")}.get(reply, reply)


def _shape(reply):
    return type(reply)(map(_shape, reply)) if isinstance(reply, list) else type(reply)


def _sorted(reply, step):
    return type(reply)(sorted(reply[at : at + step] for at in range(0, len(reply), step)))


def _with_rough(row, at):
    return type(row)([*row[:at], Roughly(row[at]), *row[at + 1 :]])


def _stream_info(reply):
    reply[reply.index(b"radix-tree-nodes") + 1] = None  # It counts Redis's C structures.
    groups = as_dict(reply)[b"groups"]
    for group in groups if isinstance(groups, list) else ():
        pending, consumers = as_dict(group)[b"pending"], as_dict(group)[b"consumers"]
        pending[:] = [_with_rough(row, 2) for row in pending]
        for consumer in consumers:
            consumer[3] = Roughly(consumer[3])
            consumer[-1] = [_with_rough(row, 1) for row in consumer[-1]]
    return reply
