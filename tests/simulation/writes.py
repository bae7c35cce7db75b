"""Random writes: single commands, transactions and scripts."""

import itertools
from dataclasses import dataclass

from tests.simulation.model import FAR_MS

UNTRACKED = "untracked"
"""Scripts keep writes to keys with this prefix from the AOF or the replicas, so copies of the data
may differ in them. The model leaves them out."""

_DAWDLE = " for i=1,200 do redis.call('TIME') end"
_LIBRARY = "#!lua name=library\nredis.register_function('f', function() return {} end)"


@dataclass
class Write:
    """What one reply acknowledges."""

    db: int
    form: str
    """`command`, `transaction` or `script`."""
    commands: list
    prologue: str = ""
    """Lua code that touches only untracked keys."""
    is_slow: bool = False
    """The script goes on after its writes, until the server reports that it is busy."""

    def requests(self):
        if self.form == "transaction":
            body = [("MULTI",), *self.commands, ("EXEC",)]
        elif self.form == "script":
            calls = " ".join(_call(*command) for command in self.commands)
            body = [("EVAL", f"{self.prologue}{calls}{_DAWDLE * self.is_slow} return 1", 0)]
        else:
            body = self.commands
        return [("SELECT", self.db), *body]

    def may_touch(self, name):
        """Whether it could change this entry of the data, even if it fails halfway."""
        words = {word for command in self.commands for word in command}
        return name[1] in words or bool(words & {"SWAPDB", "FLUSHDB", "FLUSHALL", "FUNCTION"})

    def __str__(self):
        lines = (" ".join(map(str, request)) for request in self.requests())
        return "; ".join(lines).replace("\n", " ")


def _call(*words):
    return f"redis.call({','.join(repr(str(word)) for word in words)})"


class Writes:
    """Makes random writes. Keys are few, so that writes build on each other. No value repeats."""

    def __init__(self, random):
        self._random = random
        self._numbers = itertools.count(1)

    def make(self, databases, now, is_slow):
        random = self._random
        db = random.choice([0, 0, 1, random.randrange(databases)])
        form = random.choices(["command", "transaction", "script"], [14, 4, 2])[0]
        form = "script" if is_slow else form
        write, selected = Write(db, form, [], is_slow=is_slow), db
        for _ in range(1 if form == "command" else random.randint(1, 4)):
            if form != "command" and random.random() < 0.2:
                write.commands.append(("SELECT", selected := random.randrange(databases)))
            other_db = random.choice([each for each in range(databases) if each != selected])
            write.commands.append(self._command(other_db, now))
        if form == "script" and random.random() < 0.4:
            write.prologue = self._omission()
        elif form == "command" and random.random() < 0.004:
            source = _LIBRARY.format(next(self._numbers))
            write.commands = [("FUNCTION", "LOAD", "REPLACE", source)]
        return write

    def _omission(self):
        """Lua code that keeps a SET from the AOF or the replicas, where its RENAME then fails."""
        mode = self._random.choice(["NONE", "AOF", "REPLICA"])
        return (
            f"redis.set_repl(redis.REPL_{mode}) {_call('SET', UNTRACKED, 1)}"
            f" redis.set_repl(redis.REPL_ALL) {_call('RENAME', UNTRACKED, UNTRACKED + '2')} "
        )

    def _command(self, other_db, now):
        random, number = self._random, next(self._numbers)
        value, member = f"v{number}", random.choice("pqr")
        this, that = random.sample("12", 2)
        kind = random.choice(["string", "string", "count", "list", "set", "hash", "zset", "stream"])
        key, other = kind + this, kind + that
        soon, far = now + random.choice([50, 700, 3000]), random.randint(1, 9) * FAR_MS
        if (chance := random.random()) < 0.03:
            return random.choice([("SWAPDB", 0, other_db), ("FLUSHDB",), ("FLUSHALL",)])
        if chance < 0.25:
            return random.choice(
                [
                    (random.choice(["DEL", "UNLINK"]), key, other),
                    ("RENAME", key, other),
                    ("COPY", key, other, "DB", other_db, "REPLACE"),
                    ("MOVE", key, other_db),
                    ("PEXPIREAT", key, soon),
                    ("PEXPIRE", key, far),
                    ("PERSIST", key),
                ]
            )
        # The first of each kind always changes something, and is chosen half of the time.
        commands = {
            "string": [
                ("SET", key, value),
                ("SET", key, value, "PXAT", soon),
                ("SET", key, value, "PX", far),
                ("MSET", key, value, other, value),
                ("APPEND", key, value),
                ("SETRANGE", key, 2, value),
                ("GETDEL", key),
            ],
            "count": [("INCRBY", key, number), ("INCRBYFLOAT", key, number)],
            "list": [
                ("RPUSH", key, value, member),
                ("LPUSH", key, value),
                ("LPOP", key),
                ("LMOVE", key, other, "LEFT", "RIGHT"),
            ],
            "set": [
                ("SADD", key, value, member),
                ("SREM", key, member),
                ("SPOP", key, 1000),
                ("SUNIONSTORE", key, key, other),
            ],
            "hash": [("HSET", key, member, value), ("HDEL", key, member)],
            "zset": [
                ("ZADD", key, number, member),
                ("ZINCRBY", key, number, member),
                ("ZPOPMIN", key),
            ],
            "stream": [
                ("XADD", key, number, member, value),
                ("XTRIM", key, "MAXLEN", 1),
                ("XGROUP", "CREATE", key, "group", 0, "MKSTREAM"),
                ("XREADGROUP", "GROUP", "group", "reader", "STREAMS", key, ">"),
            ],
        }[kind]
        return commands[0] if random.random() < 0.5 else random.choice(commands)
