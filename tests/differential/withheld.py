"""The requests that are not sent, because the servers may rightly end up with different data."""

import re

from tests.differential.grammar import name_of
from tests.differential.vocabulary import INT64_MAX, INT64_MIN
from tests.support.wire import Error, as_dict


def reason_not_to_send(request, ask, awaited):
    """Why the servers may rightly differ after `request`, or None.

    `ask` runs a request on both servers; inside MULTI it is None. `awaited` holds the keys for
    which a client may be blocked.
    """
    name, words = name_of(request), [word.upper() for word in request]
    if len(request) < 2 and name != "randomkey":
        return None
    match name:
        case "xadd" if b"*" in words:
            return "the id comes from the clock"
        case "expire" | "pexpire" if {b"GT", b"LT"} & {*words} and _is_positive(words[2:3]):
            return "the same span twice is a tie only within one millisecond"
        case "xclaim" | "xautoclaim" if re.fullmatch(rb"[1-9]\d?", b"".join(words[4:5])):
            return "an id has slipped into the place of the idle time"
        case "xautoclaim" if b"%d" % 2**32 in words:
            return "whether Redis can reserve room for this count depends on the machine"
        case "xsetid" | "xgroup|setid" if awaited & {*request}:
            return "which later write makes a waiter notice the new id is an accident"
        case "set" if {b"EXAT", b"PXAT"} & {*words} and awaited & {*request}:
            return "when a key that is born expired gets removed depends on who looks at it"
        case "swapdb" if awaited:
            return "hash order decides which key's waiters are served first"
        case _ if _stores(name, words) and awaited & {*request}:
            return "Redis 7.0 leaves waiters asleep when a store replaces a value of another type"
        case "lpos" if b"%d" % INT64_MIN in words:
            return "Redis overflows when it negates this rank"
        case "restore" | "restore-asking" if words[2:3] == [b"%d" % INT64_MAX]:
            return "Redis overflows when it adds the time, and drops the value"
    for check in _checks_of_data(name, words):
        if reason := check(request, words, ask) if ask else "it depends on the data":
            return reason
    return None


def may_wake_for_nothing(key, ask):
    """Redis 7.0 can wake a reader with an empty list if the stream's last id has no entry."""
    info = ask("XINFO", "STREAM", key)
    if isinstance(info, Error):
        return False
    top = as_dict(info)[b"last-entry"]
    return as_dict(info)[b"last-generated-id"] != (top[0] if top else b"0-0")


def _is_positive(words):
    return any(word.isdigit() and int(word) for word in words)


def _stores(name, words):
    return name == "bitop" or ("restore" not in name and b"STORE" in b" ".join(words))


def _checks_of_data(name, words):
    if name in ("scan", "randomkey", "restore", "restore-asking") or _stores(name, words):
        yield _meets_expired_keys
    if name.startswith("sort"):
        yield _clear_errno
    if name.startswith("sort") and {b"BY", b"ALPHA"} & {*words}:
        yield _sorts_loosely
    if "lex" in name or (name.startswith("zrange") and b"BYLEX" in words):
        yield _has_mixed_scores
    if name.startswith("geo") and b"COUNT" in words:
        yield _may_cut_a_tie


def _meets_expired_keys(request, words, ask):
    if ask("DBSIZE") != len(ask("KEYS *")):
        return "a scan meets expired keys in hash order, and a store may take one for live"
    return None


def _clear_errno(request, words, ask):
    """Redis's SORT refuses good numbers if an earlier command has left ERANGE behind."""
    ask("SCAN 0 COUNT 0")


def _sorts_loosely(request, words, ask):
    patterns = [request[at + 1] for at in range(2, len(words) - 1) if words[at] == b"BY"]
    if any(b"*" not in pattern for pattern in patterns):
        is_unordered = ask("OBJECT", "ENCODING", request[1]) == b"hashtable"
        return "hash order is left as it is" if is_unordered else None
    if b"ALPHA" not in words:
        return None
    weights = ask("SORT_RO", request[1], "BY", "nosort", "GET", (patterns or ["#"])[-1])
    if isinstance(weights, Error):
        return None
    if any(b"\0" in weight for weight in weights if weight):
        return "Redis compares only up to a NUL"
    return "ties fall either way" if patterns and len(set(weights)) < len(weights) else None


def _source(request, words):
    return request[2:3] if words[0] in (b"ZRANGESTORE", b"GEOSEARCHSTORE") else request[1:2]


def _has_mixed_scores(request, words, ask):
    ends = [
        ask("ZRANGE", key, at, at, "WITHSCORES")
        for key in _source(request, words)
        for at in (0, -1)
    ]
    scores = {_last(end) for end in ends if isinstance(end, list) and end}
    return "a range of names is defined only among equal scores" if len(scores) > 1 else None


def _last(reply):
    return _last(reply[-1]) if isinstance(reply, list) else reply


def _may_cut_a_tie(request, words, ask):
    for key in _source(request, words):
        members = ask("ZRANGE", key, 0, -1)
        if isinstance(members, list) and members:
            points = [point for point in ask("GEOPOS", key, *members) if isinstance(point, list)]
            if len({latitude for _, latitude in points}) < len(members):
                return "places on one parallel can be equally far, and COUNT keeps either"
    return None
