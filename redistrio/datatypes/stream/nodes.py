"""A run of consecutive stream entries.

Redis packs entries into nodes, and `~` trims only whole ones. To trim the same entries, a node
here fills up when Redis's would: it counts the bytes that Redis's listpack would take, and what
has been deleted still counts, although its memory is freed at once.
"""

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from typing import Final, Self, TypeAlias

from redistrio.config.settings import Config
from redistrio.datatypes.stream.ids import SEQUENCE_BITS
from redistrio.keyspace.value import STRING_OVERHEAD
from redistrio.protocol.numbers import INT64_MAX, UINT64_MAX, as_int

Fields: TypeAlias = tuple[bytes, ...]
"""Names and values in turn. A name may repeat."""

MAX_NODE_BYTES: Final = 2**30

_ENTRY_MEMORY = 113
"""The bytes that an entry takes for its id, its tuple and their places in the lists."""
_FIELD_MEMORY = STRING_OVERHEAD + 16

_LISTPACK_FRAME = 7
_TINY_INTEGER = 2
_WIDER_INTEGERS = ((2**12, 3), (2**15, 4), (2**23, 5), (2**31, 6))
_BACK_LENGTH_LIMITS = (2**7 - 1, 2**14 - 2, 2**21 - 2, 2**28 - 2)


@dataclass(slots=True, eq=False)
class Node:
    """Consecutive entries of a stream: those that Redis would keep in one listpack."""

    base_id: int
    """The first id that it ever held."""
    names: list[bytes]
    """The field names of that entry. Later entries with the same ones share them."""
    ids: list[int] = field(default_factory=list)
    entries: list[Fields] = field(default_factory=list)
    newest_id: int = 0
    """The last id that it was given, deleted or not."""
    deleted: int = 0
    memory: int = 0
    """An estimate of what its entries take here."""
    size: int = field(init=False)
    """The bytes of Redis's listpack for this node, without the two counts at its start."""

    def __post_init__(self) -> None:
        self.size = _LISTPACK_FRAME + _integer_size(len(self.names)) + _TINY_INTEGER
        self.size += sum(map(_string_size, self.names))

    def has_room(self, payload: int, config: Config) -> bool:
        """Return whether an entry fits whose names and values come to `payload` bytes."""
        count = len(self.ids)
        if 0 < config.stream_node_max_entries <= count + self.deleted:
            return False
        size = self.size + _integer_size(count) + _integer_size(self.deleted) + payload
        return size < (config.stream_node_max_bytes or MAX_NODE_BYTES) and size < MAX_NODE_BYTES

    def append(self, id_: int, fields: list[bytes]) -> None:
        """Add an entry. This may change the list `fields`."""
        if fields[::2] == self.names:
            fields[::2] = self.names
            size = sum(map(_string_size, fields[1::2])) + _integer_size(len(self.names) + 3)
        else:
            size = sum(map(_string_size, fields))
            size += _integer_size(len(fields) // 2) + _integer_size(len(fields) + 4)
        ms_step, sequence_step = self.steps_to(id_)
        self.size += size + _TINY_INTEGER + _integer_size(ms_step) + _integer_size(sequence_step)
        self.ids.append(id_)
        self.entries.append(entry := tuple(fields))
        self.memory += self._memory_of(entry)
        self.newest_id = id_

    def steps_to(self, id_: int) -> tuple[int, int]:
        """How far each half of `id_` is from that of `base_id`, as signed 64-bit numbers."""
        ms = (id_ >> SEQUENCE_BITS) - (self.base_id >> SEQUENCE_BITS)
        sequence = (id_ - self.base_id) & UINT64_MAX
        return (
            ms if ms <= INT64_MAX else ms - 2**64,
            sequence if sequence <= INT64_MAX else sequence - 2**64,
        )

    def index_of(self, id_: int) -> int | None:
        at = bisect_left(self.ids, id_)
        return at if at < len(self.ids) and self.ids[at] == id_ else None

    def delete(self, start: int, stop: int) -> None:
        if stop - start == len(self.ids):
            self.memory = 0
        else:
            self.memory -= sum(map(self._memory_of, self.entries[start:stop]))
        del self.ids[start:stop], self.entries[start:stop]
        self.deleted += stop - start

    def copy(self) -> Self:
        twin = replace(self, ids=self.ids.copy(), entries=self.entries.copy())
        twin.size = self.size
        return twin

    def _memory_of(self, entry: Fields) -> int:
        count = len(entry) // 2
        if list(entry[::2]) == self.names:
            return _ENTRY_MEMORY + _FIELD_MEMORY * count + sum(map(len, entry[1::2]))
        return _ENTRY_MEMORY + (_FIELD_MEMORY + STRING_OVERHEAD) * count + sum(map(len, entry))


def _integer_size(number: int) -> int:
    if 0 <= number < 128:
        return _TINY_INTEGER
    for limit, size in _WIDER_INTEGERS:
        if -limit <= number < limit:
            return size
    return 10


def _string_size(data: bytes) -> int:
    size = len(data)
    if size < 64:
        number = as_int(data) if data.lstrip(b"-").isdigit() else None
        return size + 2 if number is None else _integer_size(number)
    size += 2 if size < 4096 else 5
    return size + 1 + bisect_left(_BACK_LENGTH_LIMITS, size)
