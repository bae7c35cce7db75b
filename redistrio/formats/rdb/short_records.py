"""The loader's fast path, for the records that make up most files with many keys.

They are in the plain layouts that we write, with fewer than 64 elements and no string of 64 bytes
or more, so each length is one byte. This module never reports an error: it stops at any other
record, damaged ones included, and leaves it to the general reader.
"""

import struct
from collections.abc import Mapping

from redistrio.formats.rdb.format import LENGTH_14, Opcode
from redistrio.formats.rdb.input import Input
from redistrio.keyspace.database import Database
from redistrio.keyspace.value import STRING_OVERHEAD, Collection
from redistrio.keyspace.value_type import ShortReader

SHORT_STEPS = tuple(range(1, LENGTH_14 + 1))
"""Maps a string's length byte to the distance to its end. Other first bytes raise `IndexError`."""
SHORT_COUNTS = tuple(map(range, range(LENGTH_14)))
"""Maps a one-byte count of elements to its range. Other first bytes raise `IndexError`."""
LONGEST_SHORT_STRING = LENGTH_14 - 1

_LONGEST_STRING_RECORD = 1 + 2 * LENGTH_14
_STRING_SURCHARGE = STRING_OVERHEAD - 3
"""How much more memory a string takes than its record, which has a type and two lengths."""
_EXPIRY_MS = Opcode.EXPIRY_MS.value
_EXPIRY = struct.Struct("<xq")


class ShortRecords:
    """Reads runs of short records straight into a database, with each type's `ShortReader`."""

    def __init__(self, source: Input, readers: Mapping[int, ShortReader]) -> None:
        self._source = source
        self._readers = readers

    def read_into(self, db: Database, until_offset: int) -> int:
        """Read records until one is not short or `until_offset` is reached. Returns how many."""
        source, data, readers = self._source, db.bulk_values(), self._readers
        block, at, count_before = source.block, source.position, len(data)
        stop = min(len(block) - _LONGEST_STRING_RECORD, at + until_offset - source.offset)
        sizes = 0
        try:
            while at < stop:
                # The commonest of all comes first: a string without an expiry time.
                if not (code := block[at]):
                    key = block[at + 2 : (start := at + 1 + SHORT_STEPS[block[at + 1]])]
                    end = start + SHORT_STEPS[block[start]]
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
                key = block[start + 2 : (start := start + 1 + SHORT_STEPS[block[start + 1]])]
                value, end = readers[code](block, start)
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
        if added := len(data) - count_before:
            db.bulk_added(added, sizes)
        return added
