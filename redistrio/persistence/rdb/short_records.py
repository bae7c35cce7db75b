"""The loader's fast path, for the records that make up most files with many keys.

They are in the plain layouts that we write, with fewer than 64 elements and no string of 64 bytes
or more, so each length is one byte. This module judges nothing: it stops at any other record,
damaged ones included, and leaves it to the general reader.
"""

import struct
from collections.abc import Callable

from redistrio.config.settings import Config
from redistrio.keyspace.database import Database
from redistrio.keyspace.values.base import Value
from redistrio.keyspace.values.hashes import HashValue
from redistrio.keyspace.values.lists import ListValue
from redistrio.keyspace.values.sets import SetValue, is_intset
from redistrio.keyspace.values.sorted_sets import SortedSetValue
from redistrio.persistence.rdb.format import LENGTH_14, Opcode, TypeCode
from redistrio.persistence.rdb.input import Input
from redistrio.persistence.rdb.layouts import SCORE

_STEPS = tuple(range(1, LENGTH_14 + 1))
"""From a string's length byte to its end. Any other first byte raises `IndexError`."""
_COUNTS = tuple(map(range, range(LENGTH_14)))
"""Likewise for a number of elements."""
_STRING_FRAME = 3
_EXPIRY_MS = int(Opcode.EXPIRY_MS)
_EXPIRY = struct.Struct("<xq")

_Read = tuple[Value, int] | None
"""A value, and where it ends."""


class ShortRecords:
    def __init__(self, source: Input, config: Config) -> None:
        self._source = source
        self._config = config
        self._hash_entries = config.hash_max_listpack_entries
        self._sorted_set_entries = config.zset_max_listpack_entries
        self._readers: dict[int, Callable[[ShortRecords, bytes, int], _Read]] = {
            TypeCode.STRING.value: ShortRecords._string,
            TypeCode.LIST.value: ShortRecords._list,
            TypeCode.SET.value: ShortRecords._set,
        }
        # With lower limits, the encoding would depend on the length of each string.
        if config.hash_max_listpack_value >= LENGTH_14 - 1:
            self._readers[TypeCode.HASH.value] = ShortRecords._hash
        if config.zset_max_listpack_value >= LENGTH_14 - 1:
            self._readers[TypeCode.SORTED_SET.value] = ShortRecords._sorted_set

    def read_into(self, db: Database, until_offset: int) -> int:
        """Returns the number of keys added."""
        source, data = self._source, db.data
        block, at, count_before = source.block, source.position, len(data)
        stop = min(len(block) - 2 * LENGTH_14, at + until_offset - source.offset)
        other_keys = other_bytes = 0
        while at < stop:
            # The commonest of all, a string without an expiry time, costs no call.
            if not block[at] and (key_size := block[at + 1]) < LENGTH_14:
                key_end = at + 2 + key_size
                key, size = block[at + 2 : key_end], block[key_end]
                if size >= LENGTH_14 or key in data:
                    break
                at = key_end + 1 + size
                data[key] = block[key_end + 1 : at]
            elif end := self._read_record(db, block, at):
                other_keys += 1
                other_bytes += end - at
                at = end
            else:
                break
        count = len(data) - count_before
        if strings := count - other_keys:
            length = at - source.position - other_bytes - _STRING_FRAME * strings
            db.footprint.add_strings(strings, length)
        source.position = at
        return count

    def _read_record(self, db: Database, block: bytes, at: int) -> int | None:
        """Where it ends."""
        expiry = None
        if block[at] == _EXPIRY_MS:
            (expiry,) = _EXPIRY.unpack_from(block, at)
            if db.has_passed(expiry):
                return None
            at += _EXPIRY.size
        reader = self._readers.get(block[at])
        if reader is None:
            return None
        try:
            key_end = at + 1 + _STEPS[block[at + 1]]
            read = reader(self, block, key_end)
        except (IndexError, struct.error):
            return None
        key = block[at + 2 : key_end]
        if read is None or read[1] > len(block) or key in db.data:
            return None
        db.load(key, read[0])
        if expiry is not None:
            db.set_expiry(key, expiry)
        return read[1]

    def _string(self, block: bytes, at: int) -> _Read:
        end = at + _STEPS[block[at]]
        return block[at + 1 : end], end

    def _list(self, block: bytes, start: int) -> _Read:
        items, count, at = [], block[start], start + 1
        for _ in _COUNTS[count]:
            items.append(block[at + 1 : (at := at + _STEPS[block[at]])])
        return (ListValue(items, at - start - 1 - count), at) if count else None

    def _set(self, block: bytes, start: int) -> _Read:
        members: dict[bytes, None] = {}
        count, at = block[start], start + 1
        for _ in _COUNTS[count]:
            members[block[at + 1 : (at := at + _STEPS[block[at]])]] = None
        if not 0 < count == len(members):
            return None
        return SetValue(members, at - start - 1 - count, is_intset(members, self._config)), at

    def _hash(self, block: bytes, start: int) -> _Read:
        fields, count, at = {}, block[start], start + 1
        for _ in _COUNTS[count]:
            field = block[at + 1 : (at := at + _STEPS[block[at]])]
            fields[field] = block[at + 1 : (at := at + _STEPS[block[at]])]
        if not 0 < count == len(fields) <= self._hash_entries:
            return None
        return HashValue(fields, at - start - 1 - 2 * count), at

    def _sorted_set(self, block: bytes, start: int) -> _Read:
        scores, count, at = {}, block[start], start + 1
        for _ in _COUNTS[count]:
            end = at + _STEPS[block[at]]
            (score,) = SCORE.unpack_from(block, end)
            if score != score:
                return None  # NaN
            scores[block[at + 1 : end]], at = score or 0.0, end + 8
        if not 0 < count == len(scores) <= self._sorted_set_entries:
            return None
        return SortedSetValue(scores, at - start - 1 - 9 * count), at
