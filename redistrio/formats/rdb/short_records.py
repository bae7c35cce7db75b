"""The loader's fast path, for the records that make up most files with many keys.

They are in the plain layouts that we write, with fewer than 64 elements and no string of 64 bytes
or more, so each length is one byte. This module judges nothing: it stops at any other record,
damaged ones included, and leaves it to the general reader.
"""

import struct
from collections.abc import Callable

from redistrio.config.settings import Config
from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.set.value import SetValue, is_intset
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.formats.rdb.format import LENGTH_14, Opcode, TypeCode
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.layouts import SCORE
from redistrio.keyspace.database import Database
from redistrio.keyspace.value import STRING_OVERHEAD, Collection, Value

_STEPS = tuple(range(1, LENGTH_14 + 1))
"""From a string's length byte to its end. Any other first byte raises `IndexError`."""
_COUNTS = tuple(map(range, range(LENGTH_14)))
"""Likewise for a number of elements."""
_LONGEST_STRING_RECORD = 1 + 2 * LENGTH_14
_STRING_SURCHARGE = STRING_OVERHEAD - 3
"""Over the size of the record, which has a type and two lengths."""
_EXPIRY_MS = Opcode.EXPIRY_MS.value
_EXPIRY = struct.Struct("<xq")

_Read = tuple[Value | None, int]
"""A value, or None to leave it, and where it ends."""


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
        source, data, readers = self._source, db.data, self._readers
        block, at, count_before = source.block, source.position, len(data)
        stop = min(len(block) - _LONGEST_STRING_RECORD, at + until_offset - source.offset)
        sizes = 0
        try:
            while at < stop:
                # The commonest of all comes first: a string without an expiry time.
                if not (code := block[at]):
                    key = block[at + 2 : (start := at + 1 + _STEPS[block[at + 1]])]
                    end = start + _STEPS[block[start]]
                    if key in data:
                        break
                    data[key] = block[start + 1 : end]
                    sizes, at = sizes + (end - at + _STRING_SURCHARGE), end
                    continue
                expiry, start = None, at
                if code == _EXPIRY_MS:
                    expiry = _EXPIRY.unpack_from(block, at)[0]
                    code = block[start := at + _EXPIRY.size]
                if code not in readers or (expiry is not None and db.has_expired(expiry)):
                    break
                key = block[start + 2 : (start := start + 1 + _STEPS[block[start + 1]])]
                value, end = readers[code](self, block, start)
                if value is None or end > len(block) or key in data:
                    break
                data[key], at = value, end
                if isinstance(value, Collection):  # As `MemoryUsage.load` counts it.
                    value.charged = value.size
                    sizes += len(key) + value.size
                else:
                    sizes += len(key) + len(value) + STRING_OVERHEAD
                if expiry is not None:
                    db.set_expiry(key, expiry)
        except (IndexError, struct.error):
            pass  # A length is not short, or the record goes on in the next block.
        source.position = at
        db.memory_usage.add_keys(len(data) - count_before, sizes)
        return len(data) - count_before

    def _string(self, block: bytes, start: int) -> _Read:
        return block[start + 1 : (end := start + _STEPS[block[start]])], end

    def _list(self, block: bytes, start: int) -> _Read:
        items, count, at = [], block[start], start + 1
        for _ in _COUNTS[count]:
            items.append(block[at + 1 : (at := at + _STEPS[block[at]])])
        return ListValue(items, at - start - 1 - count) if count else None, at

    def _set(self, block: bytes, start: int) -> _Read:
        members: dict[bytes, None] = {}
        count, at = block[start], start + 1
        for _ in _COUNTS[count]:
            members[block[at + 1 : (at := at + _STEPS[block[at]])]] = None
        if not 0 < count == len(members):
            return None, at
        return SetValue(members, at - start - 1 - count, is_intset(members, self._config)), at

    def _hash(self, block: bytes, start: int) -> _Read:
        fields, count, at = {}, block[start], start + 1
        for _ in _COUNTS[count]:
            field = block[at + 1 : (at := at + _STEPS[block[at]])]
            fields[field] = block[at + 1 : (at := at + _STEPS[block[at]])]
        if not 0 < count == len(fields) <= self._hash_entries:
            return None, at
        return HashValue(fields, at - start - 1 - 2 * count), at

    def _sorted_set(self, block: bytes, start: int) -> _Read:
        scores, count, at = {}, block[start], start + 1
        for _ in _COUNTS[count]:
            end = at + _STEPS[block[at]]
            (score,) = SCORE.unpack_from(block, end)
            if score != score:
                return None, at  # NaN
            scores[block[at + 1 : end]], at = score or 0.0, end + 8
        if not 0 < count == len(scores) <= self._sorted_set_entries:
            return None, at
        return SortedSetValue(scores, at - start - 1 - 9 * count), at
