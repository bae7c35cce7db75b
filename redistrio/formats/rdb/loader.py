"""Load a whole RDB file, a slice at a time."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

from redistrio.formats.rdb import format as rdb
from redistrio.formats.rdb.format import Opcode, RdbError, UnsupportedError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.short_records import ShortRecords
from redistrio.formats.rdb.values import module_name, read_value
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.numbers import INT64_MAX
from redistrio.protocol.text import quote

_HEADER_SIZE = 9


def read_fields(file: BinaryIO) -> dict[bytes, bytes]:
    """The auxiliary fields at the start of a file, as far as they can be read."""
    source, fields = Input(file.read, os.fstat(file.fileno()).st_size), {}
    with contextlib.suppress(RdbError):
        source.raw(_HEADER_SIZE)
        while source.byte() == Opcode.AUX:
            name = source.string()
            fields[name] = source.string()
    return fields


class Loader:
    """Loads an RDB file into an empty keyspace, which nothing else may use meanwhile."""

    def __init__(self, source: Input, keyspace: Keyspace) -> None:
        self.source = source
        self.fields: dict[bytes, bytes] = {}
        """The file's auxiliary fields, such as `redis-ver`."""
        self.keys_loaded = self.empty_keys = 0
        self.expired: list[tuple[int, bytes]] = []
        """The keys, by database, that were left out because their time has passed."""
        self.mended: list[tuple[bytes, str]] = []
        """The keys whose stored counts were wrong, and how."""
        source.mended = []
        self._keyspace = keyspace
        self._db = keyspace.databases[0]
        self._version = 0
        self._short_records = ShortRecords(
            source, keyspace.value_types.short_readers(keyspace.config)
        )

    def slices(self, size: int) -> Iterator[None]:
        """Load the file, yielding after about every `size` bytes.

        Raises `RdbError`, with its offset.
        """
        try:
            self._read_header()
            pause_at = size
            while self._read_record():
                self.keys_loaded += self._short_records.read_into(self._db, pause_at)
                if self.source.offset >= pause_at:
                    yield
                    pause_at = self.source.offset + size
            self._verify_checksum()
        except RdbError as error:
            raise RdbError(error.problem, self.source.offset) from None

    def _read_header(self) -> None:
        match = re.fullmatch(rb"REDIS(\d{4})|VALKEY(\d{3})", self.source.raw(_HEADER_SIZE))
        if match is None:
            raise RdbError("Wrong signature trying to load DB from file")
        self._version = int(match[1] or match[2])
        readable = range(1, rdb.NEWEST_READABLE + 1) if match[1] else [rdb.VALKEY_VERSION]
        if self._version not in readable:
            raise RdbError(f"Can't handle RDB format version {self._version}")

    def _read_record(self) -> bool:
        """Read one record, and return False if it was the end marker."""
        source = self.source
        code = source.byte()
        match code:
            case _ if code < rdb.FIRST_OPCODE or code == Opcode.EXPIRY_MS:
                self._read_key(code)
            case Opcode.END:
                return False
            case Opcode.SELECT_DB:
                self._select(source.length())
            case Opcode.RESIZE_DB | Opcode.SLOT_INFO:
                for _ in range(2 if code == Opcode.RESIZE_DB else 3):
                    source.length()
            case Opcode.AUX:
                name = source.string()
                self.fields[name] = source.string()
            case Opcode.FUNCTION:
                self._keyspace.libraries += (source.string(),)
            case Opcode.FUNCTION_PRE_RELEASE:
                raise UnsupportedError("a function library of a Redis 7.0 release candidate")
            case Opcode.MODULE_AUX:
                raise UnsupportedError(f"data of the module type {module_name(source.length())}")
            case Opcode.SLOT_IMPORT:
                raise UnsupportedError("an unfinished import of cluster slots")
            case _:
                self._read_key(code)
        return True

    def _select(self, number: int) -> None:
        count = len(self._keyspace.databases)
        if number >= count:
            raise RdbError(f"it uses database {number}, but 'databases' is {count}")
        self._db = self._keyspace.databases[number]

    def _read_key(self, code: int) -> None:
        source, db = self.source, self._db
        expiry = idle = frequency = None
        while code >= rdb.FIRST_OPCODE:
            if code == Opcode.EXPIRY_MS:
                expiry = source.integer(8)
            elif code == Opcode.EXPIRY_SECONDS:
                expiry = source.integer(4) * 1000
            elif code == Opcode.IDLE:
                idle = source.length()
            elif code == Opcode.FREQUENCY:
                frequency = source.byte()
            else:
                break
            code = source.byte()
        key = source.string()
        try:
            value = read_value(source, code, db.config, db.value_types)
        except RdbError as error:
            raise RdbError(f"{error.problem}, in key {quote(key[:200])}") from None
        if source.mended:
            self.mended.append((key, source.mended[-1]))
            source.mended.clear()
        if db.is_stored(key):
            raise RdbError(f"key {quote(key[:200])} appears twice")
        if value is None:
            self.empty_keys += 1
        elif expiry is not None and db.has_expired(expiry):
            self.expired.append((db.number, key))
        else:
            self.keys_loaded += 1
            db.load(key, value)
            if expiry is not None:
                db.set_expiry(key, expiry)
            if idle is not None:
                db.set_idle_ms(key, min(idle, INT64_MAX) * 1000)
            if frequency is not None:
                db.set_frequency(key, frequency)

    def _verify_checksum(self) -> None:
        if self._version < rdb.FIRST_WITH_CHECKSUM:
            return
        actual, stated = self.source.checksum(), self.source.integer(8, signed=False)
        # Zero means that the writer had checksums turned off.
        if stated and stated != actual and self._keyspace.config.rdbchecksum:
            raise RdbError(
                f"RDB CRC error. Wrong RDB checksum expected: ({stated:x}) got ({actual:x})"
            )
