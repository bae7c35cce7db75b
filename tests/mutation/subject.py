"""A server that is given damaged data, and has to cope with whatever it accepts."""

import shutil
from pathlib import Path

from redistrio.formats.aof.base import write_commands
from redistrio.formats.rdb.writer import Snapshot
from tests.mutation.mutator import allocating_little
from tests.support.contents import contents
from tests.support.wire import OK, Error, Wire, words

INCREMENT = "appendonly.aof.1.incr.aof"

WRITES = [
    *("SET string value", "SET counter 12345", f"SET compressed {'ab' * 30}", "INCRBY counter 5"),
    *("PFADD sketch a b c d e", "RPUSH list a 7 c", "LSET list 1 8", "LTRIM list 0 5"),
    *("SADD set a b 1", "SADD numbers 3 1 2", "HSET hash f 1 g two", "HINCRBY hash f 2"),
    *("ZADD zset 2 b 1.5 a inf c", "GEOADD places 13.4 52.5 Berlin 2.3 48.9 Paris"),
    *("PEXPIREAT list 4102444800000", "SELECT 2"),
    *(f"XADD stream {number}-1 field {number}" for number in range(1, 6)),
    *("XADD stream 7-7 a b c d", "XGROUP CREATE stream g 0", "XGROUP CREATE stream idle $"),
    *("XREADGROUP GROUP g c COUNT 3 STREAMS stream >", "XDEL stream 2-1"),
    "XCLAIM stream g d 0 3-1 TIME 500 RETRYCOUNT 2 FORCE JUSTID LASTID 4-1",
    *("XTRIM stream MAXLEN 4", "XSETID stream 8-0 ENTRIESADDED 9 MAXDELETEDID 2-1"),
    "XGROUP CREATE empty g $ MKSTREAM",
]
"""They make small values of every type."""

_FOR_ALL = "OBJECT ENCODING k; OBJECT IDLETIME k; MEMORY USAGE k; PTTL k; DUMP k; COPY k twin"
_USES = {
    "string": "PFCOUNT k; PFMERGE merged k; PFADD k x y z; PFCOUNT k twin; INCR k; INCRBYFLOAT k 1;"
    " BITCOUNT k; APPEND k x",
    "list": "SORT k; SORT k ALPHA; LPOS k a; LINSERT k BEFORE a b; LREM k 0 7; "
    "LMOVE k k LEFT RIGHT; LSET k -1 x; RPOP k 2",
    "set": "SSCAN k 0; SRANDMEMBER k -3; SINTER k twin; SADD k 5; SADD k x; SREM k 1; SPOP k 2",
    "hash": "HSCAN k 0; HRANDFIELD k 2 WITHVALUES; HINCRBY k f 1; HINCRBYFLOAT k f 1; HDEL k g;"
    " HSET k new 1",
    "zset": "ZSCAN k 0; ZRANK k a; ZRANGE k - + BYLEX; ZCOUNT k -inf (5; GEOPOS k a Berlin;"
    " GEOHASH k a c Paris; GEODIST k a c; GEOSEARCH k FROMMEMBER Berlin BYRADIUS 9000 km WITHHASH;"
    " ZUNIONSTORE union 2 k twin WEIGHTS 0 -1; ZINCRBY k 1 a; ZPOPMIN k; ZREMRANGEBYRANK k 0 0",
    "stream": "XINFO STREAM k; XINFO GROUPS k; XINFO CONSUMERS k g; XREVRANGE k + -; XPENDING k g;"
    " XPENDING k g - + 9; XREADGROUP GROUP g c STREAMS k 0; XREADGROUP GROUP g e STREAMS k >;"
    " XAUTOCLAIM k g e 0 0; XACK k g 1-1; XADD k * f v; XDEL k 3-1; XTRIM k MINID 5;"
    " XGROUP DELCONSUMER k g d; XTRIM k MAXLEN ~ 1; XADD k * f v",
}


class Subject(Wire):
    def __init__(self, server, folder):
        super().__init__(server.port)
        self.folder = Path(folder)
        self._server = server

    def read(self):
        reply = super().read()
        assert not self._server.runtime.statistics.faults, "\n".join(self._server.log)
        return reply

    def accepts(self, *request):
        self._server.forget_history()
        with allocating_little():
            reply = self(*request)
        assert reply == OK or isinstance(reply, Error)
        return reply == OK

    def lay_out_aof(self, content):
        folder = self.folder / "appendonlydir"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / "appendonly.aof.manifest").write_text(f"file {INCREMENT} seq 1 type i\n")
        (folder / INCREMENT).write_bytes(content)
        return folder

    def check_data_is_usable(self):
        held = self._check_saving()
        for (number, key), (kind, _, _) in held.items():
            requests = [words(line) for line in f"{_FOR_ALL}; {_USES[kind]}".split(";")]
            with_key = [[key if word == b"k" else word for word in each] for each in requests]
            self.pipeline([("SELECT", number), "DEL twin", *with_key])
        self._check_saving()

    def _check_saving(self):
        """Both an AOF of commands and an RDB file have to give the same data back."""
        held, blocks = contents(self), []
        snapshot = Snapshot.view(self._server.runtime.keyspace)
        write_commands(snapshot, blocks.append, lambda count: None)
        assert self("DEBUG RELOAD") == OK, self._server.log
        assert contents(self) == held
        self.lay_out_aof(b"".join(blocks))
        assert self("DEBUG LOADAOF") == OK, self._server.log
        assert contents(self) == held
        assert self("DEBUG RELOAD NOSAVE") == OK  # Commands give a stream other nodes.
        return held
