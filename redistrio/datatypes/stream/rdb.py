"""A stream, to and from its RDB form: its nodes as listpacks, its counters, then its groups.

A node's listpack is a header and then one record for each entry, deleted ones included:

    header   live count, deleted count, number of names, the names, 0
    record   flags, ms step, sequence step, <values | number of names, names and values in turn>,
             the number of items before this one in the record
"""

from typing import Final

from redistrio.datatypes.stream.consumer_groups import Consumer, Delivery, Group
from redistrio.datatypes.stream.ids import join_id, split_id
from redistrio.datatypes.stream.nodes import Node
from redistrio.datatypes.stream.value import StreamValue
from redistrio.formats.rdb.format import RdbError
from redistrio.formats.rdb.listpack import decode_listpack, encode_listpack
from redistrio.keyspace.value_type import RdbInput, RdbOutput
from redistrio.protocol.numbers import INT64_MAX, UINT64_MAX, as_int

_WITH_COUNTERS: Final = 19
_WITH_ACTIVE_TIMES: Final = 21

_ID_BYTES = 16
_DELETED, _SAME_NAMES = 1, 2
_UNKNOWN_COUNT = UINT64_MAX


def write_stream(output: RdbOutput, stream: StreamValue) -> None:
    """Write the stream in the layout of RDB type 19."""
    nodes = [node for node in stream.nodes() if node.ids]
    output.length(len(nodes))
    for node in nodes:
        output.string(node.base_id.to_bytes(_ID_BYTES))
        output.string(encode_listpack(_node_items(node)))
    output.length(len(stream))
    for id_ in (stream.last_id, stream.first_id, stream.max_deleted_id):
        _write_id(output, id_)
    output.length(stream.entries_added)
    output.length(len(stream.groups))
    for group in stream.sorted_groups():
        _write_group(output, group)


def _node_items(node: Node) -> list[bytes | int]:
    names = tuple(node.names)
    items: list[bytes | int] = [len(node.ids), 0, len(names), *names, 0]
    for id_, fields in zip(node.ids, node.entries, strict=True):
        if fields[::2] == names:
            items += (_SAME_NAMES, *node.steps_to(id_), *fields[1::2], len(names) + 3)
        else:
            items += (0, *node.steps_to(id_), len(fields) // 2, *fields, len(fields) + 4)
    return items


def _write_group(output: RdbOutput, group: Group) -> None:
    output.string(group.name)
    _write_id(output, group.last_id)
    output.length(_UNKNOWN_COUNT if group.entries_read is None else group.entries_read)
    output.length(len(group.pending))
    for id_, delivery in group.pending.items():
        output.raw(id_.to_bytes(_ID_BYTES) + delivery.time_ms.to_bytes(8, "little", signed=True))
        output.length(delivery.count)
    output.length(len(group.consumers))
    for consumer in group.sorted_consumers():
        output.string(consumer.name)
        output.raw(consumer.seen_ms.to_bytes(8, "little", signed=True))
        output.length(len(consumer.pending_ids))
        for id_ in consumer.pending_ids:
            output.raw(id_.to_bytes(_ID_BYTES))


def _write_id(output: RdbOutput, id_: int) -> None:
    for half in split_id(id_):
        output.length(half)


def read_stream(source: RdbInput, code: int) -> StreamValue:
    """Read a stream of RDB type 15, 19 or 21, keeping its nodes whatever the settings say."""
    stream = StreamValue()
    for _ in range(source.count()):
        base_id = source.string()
        _require(len(base_id) == _ID_BYTES, "a node's key is not an id")
        items = _Items(decode_listpack(source.string()))
        node = _read_node(source, int.from_bytes(base_id), items)
        if node.ids:
            _require(stream.top_id < node.base_id, "its nodes are out of order")
            stream.append_node(node)
    if (stated := source.length()) != len(stream):
        problem = f"its length is not the number of its entries ({stated} for {len(stream)})"
        _mend(source, problem)
    stream.last_id = _read_id(source)
    _require(stream.last_id >= stream.top_id, "its last id is below that of an entry")
    stream.entries_added = len(stream)
    if code >= _WITH_COUNTERS:
        # This is the first entry's id, which the nodes have already given.
        _read_id(source)
        stream.max_deleted_id = _read_id(source)
        stream.entries_added = _counter(source.length())
        if stated < len(stream):  # Redis took this count from the wrong length, when it upgraded.
            stream.entries_added = max(stream.entries_added, len(stream))
        _require(stream.entries_added >= len(stream), "it has more entries than were added")
    for _ in range(source.count()):
        group = _read_group(source, code, stream)
        _require(group.name not in stream.groups, "two groups have the same name")
        stream.groups[group.name] = group
    return stream


class _Items:
    """A cursor over the items of a node's listpack."""

    def __init__(self, items: list[bytes | int]) -> None:
        self.position = 0
        self._items = items

    def __len__(self) -> int:
        return len(self._items) - self.position

    def integer(self) -> int:
        [item] = self._take(1)
        number = item if isinstance(item, int) else as_int(item)
        if number is None:
            raise _damaged("a node has text where a number belongs")
        return number

    def strings(self, count: int) -> list[bytes]:
        return [b"%d" % item if isinstance(item, int) else item for item in self._take(count)]

    def _take(self, count: int) -> list[bytes | int]:
        if not 0 < count <= len(self._items) - self.position:
            raise _damaged("a count in a node does not fit its contents")
        self.position += count
        return self._items[self.position - count : self.position]


def _read_node(source: RdbInput, base_id: int, items: _Items) -> Node:
    live, deleted = items.integer(), items.integer()
    node = Node(base_id, items.strings(items.integer()))
    _require(items.integer() == 0, "a node's header does not end")
    base_ms, base_sequence = split_id(base_id)
    lowest_id = max(base_id, 1)
    while items:
        start = items.position
        flags, ms, sequence = items.integer(), items.integer(), items.integer()
        id_ = join_id((base_ms + ms) & UINT64_MAX, (base_sequence + sequence) & UINT64_MAX)
        if flags & _SAME_NAMES:
            fields = node.names * 2
            fields[::2], fields[1::2] = node.names, items.strings(len(node.names))
        else:
            fields = items.strings(2 * items.integer())
        _require(items.position - start == items.integer(), "an entry has the wrong item count")
        node.append(id_, fields)
        _require(id_ >= lowest_id, "its entries are out of order")
        # After XSETID, a deleted entry may be followed by lower ids.
        if flags & _DELETED:
            node.delete(len(node.ids) - 1, len(node.ids))
        else:
            lowest_id = id_ + 1
    if (len(node.ids), node.deleted) != (live, deleted):
        _mend(source, "a node miscounts its entries")
    return node


def _read_group(source: RdbInput, code: int, stream: StreamValue) -> Group:
    group = Group(source.string(), _read_id(source), None)
    if code < _WITH_COUNTERS:
        group.entries_read = stream.entries_up_to(group.last_id)
    elif (entries_read := source.length()) != _UNKNOWN_COUNT:
        group.entries_read = _counter(entries_read)
    unowned: dict[int, tuple[int, int]] = {}
    for _ in range(source.count()):
        id_ = int.from_bytes(source.raw(_ID_BYTES))
        _require(id_ > 0 and id_ not in unowned, "a pending id is zero or repeated")
        unowned[id_] = _read_time(source), _counter(source.length())
    for _ in range(source.count()):
        consumer = _read_consumer(source, code, group)
        for _ in range(source.count()):
            id_ = int.from_bytes(source.raw(_ID_BYTES))
            _require(id_ in unowned, "a consumer holds an entry that is not its to hold")
            group.assign(id_, Delivery(consumer, *unowned.pop(id_)))
    _require(not unowned, "a pending entry has no consumer")
    return group


def _read_consumer(source: RdbInput, code: int, group: Group) -> Consumer:
    name = source.string()
    _require(name not in group.consumers, "two consumers have the same name")
    consumer = group.add_consumer(name, _read_time(source))
    if code >= _WITH_ACTIVE_TIMES:
        source.raw(8)  # When it last got an entry, which no command of Redis 7.0 shows.
    return consumer


def _read_id(source: RdbInput) -> int:
    return join_id(source.length(), source.length())


def _read_time(source: RdbInput) -> int:
    ms = source.integer(8)
    _require(ms >= 0, "a time is negative")
    return ms


def _counter(number: int) -> int:
    _require(number <= INT64_MAX, "a counter is out of range")
    return number


def _mend(source: RdbInput, problem: str) -> None:
    """Note a wrong count, as old versions of Redis wrote, or raise if the source allows none.

    The counts are recomputed from the entries anyway, so there is nothing else to correct.
    """
    if source.mended is None:
        raise _damaged(problem)
    source.mended.append(problem)


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise _damaged(problem)


def _damaged(problem: str) -> RdbError:
    return RdbError(f"damaged stream: {problem}")
