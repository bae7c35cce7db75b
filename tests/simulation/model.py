"""What each write does to the data. It shares no code with the server.

The data is a dict from `(database, key)` to `(value, expiry)`. No value is changed in place, so a
copy of the dict is a snapshot.

    string  str                       hash    {field: value}
    list    tuple                     zset    {member: score}
    set     frozenset                 stream  Stream
"""

from typing import NamedTuple

LIBRARIES = (-1, "functions")
"""The entry that holds the source of the function library."""

EPOCH_MS = 1_800_000_000_000
"""The Unix time at which every history begins."""

FAR_MS = 10**7
"""Relative TTLs are multiples of this, which is longer than any history. They are compared in
whole multiples, because nobody outside knows the moment at which a held write runs."""


class Stream(NamedTuple):
    entries: tuple = ()
    last_id: int = 0
    group: tuple | None = None
    """The last id that was delivered to its one group, and the ids that are pending."""


class CommandFailedError(Exception):
    """The server answers this command with an error, and changes nothing."""


def rounded(expiry):
    """A far expiry, rounded down to a multiple of `FAR_MS`. A near one stays as it is."""
    return expiry and (expiry - (expiry - EPOCH_MS) % FAR_MS * (expiry >= EPOCH_MS + FAR_MS))


def alive(data, now):
    """Without the keys that are past their time, whether or not they have been removed."""
    return {name: entry for name, entry in data.items() if not entry[1] or entry[1] >= now}


def outcomes(data, write, now):
    """The data before the write, and after each of its commands."""
    run = _Run(alive(data, now), write.db, now)
    states = [dict(run.data)]
    for name, *args in write.commands:
        try:
            getattr(run, f"do_{name.lower()}")(*args)
        except CommandFailedError:
            if write.form == "script":
                break
        states.append(dict(run.data))
    return states


class _Run:
    """A method for each command. Each type has keys of its own, so none meets a wrong type."""

    def __init__(self, data, db, now):
        self.data, self.db, self.now = data, db, now

    def get(self, key, default=None):
        return self.data.get((self.db, key), (default,))[0]

    def put(self, key, value):
        """The key keeps its expiry, and an empty collection is no key."""
        _, expiry = self.data.pop((self.db, key), (None, None))
        if value:
            self.data[self.db, key] = value, expiry

    # Keys and databases

    def do_select(self, db):
        self.db = db

    def do_del(self, *keys):
        for key in keys:
            self.put(key, None)

    do_unlink = do_getdel = do_del

    def do_rename(self, source, target):
        if not self.get(source):
            raise CommandFailedError
        self.data[self.db, target] = self.data.pop((self.db, source))

    def do_copy(self, source, target, _db, db, _replace):
        if self.get(source):
            self.data[db, target] = self.data[self.db, source]

    def do_move(self, key, db):
        if self.get(key) and (db, key) not in self.data:
            self.data[db, key] = self.data.pop((self.db, key))

    def do_pexpireat(self, key, expiry):
        if expiry and expiry <= self.now:
            self.do_del(key)
        elif value := self.get(key):
            self.data[self.db, key] = value, rounded(expiry)

    def do_pexpire(self, key, ms):
        self.do_pexpireat(key, self.now + ms)

    def do_persist(self, key):
        self.do_pexpireat(key, None)

    def do_swapdb(self, first, second):
        other = {first: second, second: first}
        self.data = {(other.get(db, db), key): entry for (db, key), entry in self.data.items()}

    def do_flushdb(self):
        self.data = {name: entry for name, entry in self.data.items() if name[0] != self.db}

    def do_flushall(self):
        self.data = {name: entry for name, entry in self.data.items() if name == LIBRARIES}

    def do_function(self, _load, _replace, source):
        self.data[LIBRARIES] = source, None

    # Strings

    def do_set(self, key, value, option=None, time=None):
        self.data[self.db, key] = value, None
        if option:
            self.do_pexpireat(key, time if option == "PXAT" else self.now + time)

    def do_mset(self, *pairs):
        for key, value in zip(pairs[::2], pairs[1::2], strict=True):
            self.do_set(key, value)

    def do_append(self, key, tail):
        self.put(key, self.get(key, "") + tail)

    def do_setrange(self, key, offset, part):
        old = self.get(key, "").ljust(offset, "\0")
        self.put(key, old[:offset] + part + old[offset + len(part) :])

    def do_incrby(self, key, amount):
        self.put(key, str(int(self.get(key, 0)) + amount))

    do_incrbyfloat = do_incrby

    # Lists

    def do_rpush(self, key, *elements):
        self.put(key, self.get(key, ()) + elements)

    def do_lpush(self, key, element):
        self.put(key, (element, *self.get(key, ())))

    def do_lpop(self, key):
        self.put(key, self.get(key, ())[1:])

    def do_lmove(self, source, target, _left, _right):
        if elements := self.get(source):
            self.do_lpop(source)
            self.do_rpush(target, elements[0])

    # Sets

    def do_sadd(self, key, *members):
        self.put(key, self.get(key, frozenset()) | set(members))

    def do_srem(self, key, member):
        self.put(key, self.get(key, frozenset()) - {member})

    def do_spop(self, key, _more_than_it_has):
        self.do_del(key)

    def do_sunionstore(self, target, *sources):
        union = frozenset().union(*(self.get(source, ()) for source in sources))
        self.do_del(target)
        self.put(target, union)

    # Hashes and sorted sets

    def do_hset(self, key, field, value):
        self.put(key, {**self.get(key, {}), field: value})

    def do_hdel(self, key, field):
        self.put(key, {name: value for name, value in self.get(key, {}).items() if name != field})

    def do_zadd(self, key, score, member):
        self.do_hset(key, member, score)

    def do_zincrby(self, key, amount, member):
        self.do_hset(key, member, self.get(key, {}).get(member, 0) + amount)

    def do_zpopmin(self, key):
        if scores := self.get(key):
            self.do_hdel(key, min(scores, key=lambda member: (scores[member], member)))

    # Streams

    def do_xadd(self, key, id_, *fields):
        stream = self.get(key, Stream())
        self.put(key, Stream((*stream.entries, (id_, fields)), id_, stream.group))

    def do_xtrim(self, key, _maxlen, length):
        if stream := self.get(key):
            self.put(key, stream._replace(entries=stream.entries[-length:]))

    def do_xgroup(self, _create, key, _group, _from_start, _mkstream):
        stream = self.get(key, Stream())
        if stream.group:
            raise CommandFailedError
        self.put(key, stream._replace(group=(0, frozenset())))

    def do_xreadgroup(self, _word, _group, _consumer, _streams, key, _new):
        stream = self.get(key, Stream())
        if not stream.group:
            raise CommandFailedError
        delivered, pending = stream.group
        if new := {id_ for id_, _ in stream.entries if id_ > delivered}:
            self.put(key, stream._replace(group=(max(new), pending | new)))
