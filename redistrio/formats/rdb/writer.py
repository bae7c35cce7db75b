"""Write a whole RDB file."""

import itertools
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from redistrio.formats.rdb import format as rdb
from redistrio.formats.rdb.format import Opcode
from redistrio.formats.rdb.output import LONGEST_UNCOMPRESSED, Output
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import Value, copy_value
from redistrio.keyspace.value_type import ValueTypes
from redistrio.version import REDIS_VERSION

KEYS_PER_BATCH = 4096
_pack_expiry = struct.Struct("<Bq").pack


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The data to write to an RDB file or an AOF base, and the settings to write it with."""

    databases: list[tuple[int, Mapping[bytes, Value], Mapping[bytes, int]]]
    """The number, values and expiry times of each database that has keys."""
    value_types: ValueTypes
    libraries: tuple[bytes, ...]
    history: Mapping[str, object]
    unix_time: int
    compress: bool
    checksum: bool
    is_aof_base: bool = False

    @classmethod
    def view(cls, keyspace: Keyspace) -> Self:
        """Refer to the live data. This is valid while no command runs, as in a forked child."""
        return cls(
            databases=[
                (db.number, db.bulk_values(), db.bulk_expiries()) for db in keyspace.in_use()
            ],
            value_types=keyspace.value_types,
            libraries=keyspace.libraries,
            history=keyspace.changes.journal.position(),
            unix_time=int(keyspace.clock.wall()),
            compress=keyspace.config.rdbcompression,
            checksum=keyspace.config.rdbchecksum,
        )

    def detached(self) -> Self:
        """Return a copy that later commands cannot change. Immutable strings are shared."""
        databases: list[tuple[int, Mapping[bytes, Value], Mapping[bytes, int]]] = [
            (number, {key: copy_value(value) for key, value in data.items()}, dict(expires))
            for number, data, expires in self.databases
        ]
        return replace(self, databases=databases)


def write_rdb(
    snapshot: Snapshot,
    write: Callable[[bytes], object],
    after_keys: Callable[[int], object] = lambda count: None,
    batch: int = KEYS_PER_BATCH,
) -> None:
    output = Output(write, compress=snapshot.compress)
    output.raw(b"REDIS%04d" % rdb.VERSION)
    fields = {
        "redis-ver": REDIS_VERSION,
        "redis-bits": 64,
        "ctime": snapshot.unix_time,
        **({} if snapshot.is_aof_base else snapshot.history),
        "aof-base": int(snapshot.is_aof_base),
    }
    for name, value in fields.items():
        output.byte(Opcode.AUX)
        output.strings([name.encode(), str(value).encode()])
    for library in snapshot.libraries:
        output.byte(Opcode.FUNCTION)
        output.string(library)
    for number, data, expires in snapshot.databases:
        output.byte(Opcode.SELECT_DB)
        output.length(number)
        output.byte(Opcode.RESIZE_DB)
        output.length(len(data))
        output.length(len(expires))
        items = iter(data.items())
        for done in range(0, len(data), batch):
            _write_keys(output, itertools.islice(items, batch), expires, snapshot.value_types)
            output.flush()
            after_keys(min(batch, len(data) - done))
    output.byte(Opcode.END)
    output.flush()
    write(struct.pack("<Q", output.checksum if snapshot.checksum else 0))


def _write_keys(
    output: Output,
    items: Iterable[tuple[bytes, Value]],
    expires: Mapping[bytes, int],
    types: ValueTypes,
) -> None:
    buffer, by_class = output.buffer, types.by_class
    for key, value in items:
        if expires and key in expires:
            buffer += _pack_expiry(Opcode.EXPIRY_MS, expires[key])
        if type(value) is bytes and len(value) <= LONGEST_UNCOMPRESSED and len(key) < rdb.LENGTH_14:
            # The commonest record, without a call: type 0, and two lengths of one byte each.
            buffer += b"\0%c%b%c%b" % (len(key), key, len(value), value)
            continue
        value_type = by_class[type(value)]
        buffer.append(value_type.rdb_code(value))
        if len(key) <= LONGEST_UNCOMPRESSED:
            buffer.append(len(key))
            buffer += key
        else:
            output.string(key)
        value_type.write_rdb(output, value)
