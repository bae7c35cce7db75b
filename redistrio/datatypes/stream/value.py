"""A stream: a log of entries in order of id, and the consumer groups that read it."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter
from typing import Self, TypeAlias

from redistrio.config.settings import Config
from redistrio.datatypes.stream.consumer_groups import Group
from redistrio.datatypes.stream.nodes import Fields, Node
from redistrio.keyspace.value import Collection
from redistrio.protocol.numbers import INT64_MAX

Entry: TypeAlias = tuple[int, Fields]

_BASE_ID = attrgetter("base_id")
_EMPTY_SIZE = 320
_NODE_SIZE = 480
_GROUPS_MEASURED = 16


class StreamValue(Collection):
    """A stream. Unlike other collections, it stays in the keyspace when it is empty."""

    __slots__ = (
        "_entries_memory",
        "_head",
        "_length",
        "_nodes",
        "entries_added",
        "groups",
        "last_id",
        "max_deleted_id",
    )

    type_name = "stream"
    may_be_empty = True

    def __init__(self) -> None:
        self.last_id = 0
        """New ids must be greater. Its entry may be gone, or may never have existed."""
        self.max_deleted_id = 0
        """The greatest id that XDEL has removed. Trimming does not count."""
        self.entries_added = 0
        self.groups: dict[bytes, Group] = {}
        # The nodes after `_head` each hold an entry; that one may have been left empty by
        # `trim_before`. The spent ones before it are removed in bulk, since taking the first
        # item off a list costs as much as the list is long.
        self._nodes: list[Node] = []
        self._head = 0
        self._length = 0
        self._entries_memory = 0
        self.size, self.charged = _EMPTY_SIZE, 0

    def recharge(self) -> int:
        """Groups change without the stream knowing, so `size` is only brought up to date here."""
        self.size = _EMPTY_SIZE + _NODE_SIZE * self.node_count + self._entries_memory
        if self.groups:
            sizes = [group.size for group in islice(self.groups.values(), _GROUPS_MEASURED)]
            self.size += sum(sizes) * len(self.groups) // len(sizes)
        return super().recharge()

    @property
    def encoding(self) -> str:
        return "stream"

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Entry]:
        for node in self.nodes():
            yield from zip(node.ids, node.entries, strict=True)

    def copy(self) -> Self:
        twin = type(self)()
        for node in self.nodes():
            twin.append_node(node.copy())
        twin.last_id, twin.max_deleted_id = self.last_id, self.max_deleted_id
        twin.entries_added = self.entries_added
        twin.groups = {name: group.copy() for name, group in self.groups.items()}
        return twin

    def mend(self) -> None:
        for node in self.nodes():
            del node.ids[len(node.entries) :]
        self._nodes, self._head = [node for node in self.nodes() if node.ids], 0
        self._length = sum(len(node.ids) for node in self._nodes)
        self._entries_memory = sum(node.memory for node in self._nodes)
        self.last_id = max(self.last_id, self.top_id)
        self.entries_added = max(self.entries_added, self._length)
        for group in self.groups.values():
            group.mend()

    def free_some(self, count: int) -> None:
        self.trim_to_length(max(0, self._length - count))

    # Reading

    @property
    def first_id(self) -> int:
        """The id of the oldest entry, or 0 if there is none."""
        if not self._length:
            return 0
        return (self._nodes[self._head].ids or self._nodes[self._head + 1].ids)[0]

    @property
    def top_id(self) -> int:
        """The id of the newest entry, or 0 if there is none."""
        return self._nodes[-1].ids[-1] if self._length else 0

    @property
    def node_count(self) -> int:
        return len(self._nodes) - self._head

    def nodes(self) -> list[Node]:
        return self._nodes[self._head :]

    def sorted_groups(self) -> list[Group]:
        return [self.groups[name] for name in sorted(self.groups)]

    def get(self, id_: int) -> Fields | None:
        if not self._length:
            return None
        node = self._nodes[self._node_index(id_)]
        at = node.index_of(id_)
        return None if at is None else node.entries[at]

    def oldest(self, start: int, end: int, count: int) -> list[Entry]:
        """Up to `count` entries with ids from `start` to `end` inclusive, oldest first."""
        found: list[Entry] = []
        for index in range(self._node_index(start), len(self._nodes)):
            node = self._nodes[index]
            low = bisect_left(node.ids, start)
            high = min(bisect_right(node.ids, end), low + count - len(found))
            found += zip(node.ids[low:high], node.entries[low:high], strict=True)
            if high < len(node.ids):
                break
        return found

    def newest(self, start: int, end: int, count: int) -> list[Entry]:
        """Like `oldest`, from the other end."""
        found: list[Entry] = []
        for index in range(self._node_index(end), self._head - 1, -1) if self._length else ():
            node = self._nodes[index]
            high = bisect_right(node.ids, end)
            low = max(bisect_left(node.ids, start), high - count + len(found))
            found += zip(node.ids[low:high][::-1], node.entries[low:high][::-1], strict=True)
            if low > 0:
                break
        return found

    def _node_index(self, id_: int) -> int:
        """Return the index of the only node that could hold `id_`."""
        return max(self._head, bisect_right(self._nodes, id_, self._head, key=_BASE_ID) - 1)

    # Adding and removing

    def append(self, id_: int, fields: list[bytes], config: Config) -> None:
        """Add an entry, whose id must be greater than `last_id`.

        This may change the list `fields`.
        """
        if not self._length and self._nodes and id_ < self._nodes[-1].base_id:
            self._drop_node(self._head)  # XSETID has gone back to before this empty node.
        if not (self._nodes and self._nodes[-1].has_room(sum(map(len, fields)), config)):
            self._nodes.append(Node(id_, fields[::2]))
        node = self._nodes[-1]
        before = node.memory
        node.append(id_, fields)
        self._entries_memory += node.memory - before
        self._length += 1
        self.last_id = id_
        self.entries_added = count_up(self.entries_added)

    def append_node(self, node: Node) -> None:
        """Add a node that starts after `top_id`. The caller sets `last_id` and `entries_added`."""
        self._nodes.append(node)
        self._length += len(node.ids)
        self._entries_memory += node.memory

    def delete(self, id_: int) -> bool:
        """Delete an entry, and return whether it existed."""
        index = self._node_index(id_)
        at = self._nodes[index].index_of(id_) if self._length else None
        if at is None:
            return False
        self._take_from_node(index, at, at + 1)
        self.max_deleted_id = max(self.max_deleted_id, id_)
        return True

    def trim_to_length(self, length: int, *, node_budget: int | None = None) -> int:
        """Remove the oldest entries, and return how many.

        With a `node_budget`, only whole nodes go, and at most that many entries.
        """
        removed = 0
        while self._length > length:
            held = len(self._nodes[self._head].ids)
            count = min(held, self._length - length)
            if node_budget is not None and (count < held or removed + held > node_budget):
                break
            self._take_from_node(self._head, 0, count)
            removed += count
        return removed

    def trim_before(self, id_: int, *, node_budget: int | None = None) -> int:
        """Like `trim_to_length`, for the entries with ids below `id_`."""
        removed = 0
        while self._nodes and self._head_ends_before(id_):
            held = len(self._nodes[self._head].ids)
            if node_budget is not None and removed + held > node_budget:
                break
            self._take_from_node(self._head, 0, held)
            removed += held
        if self._nodes and node_budget is None:
            # As in Redis, this node stays even if it is left empty, and may be filled further.
            count = bisect_left(self._nodes[self._head].ids, id_)
            self._delete_from(self._nodes[self._head], 0, count)
            removed += count
        return removed

    def _head_ends_before(self, id_: int) -> bool:
        """Return whether the whole first node lies before `id_`.

        Its deleted entries count too, unless XSETID has let the next node start among their ids.
        """
        head, *following = self._nodes[self._head : self._head + 2]
        return head.newest_id < id_ or any(node.base_id < id_ for node in following)

    def _take_from_node(self, index: int, start: int, stop: int) -> None:
        node = self._nodes[index]
        self._delete_from(node, start, stop)
        if not node.ids:
            self._drop_node(index)

    def _delete_from(self, node: Node, start: int, stop: int) -> None:
        before = node.memory
        node.delete(start, stop)
        self._entries_memory += node.memory - before
        self._length -= stop - start

    def _drop_node(self, index: int) -> None:
        if index > self._head:
            del self._nodes[index]
        else:
            self._nodes[index].names = []
            self._head += 1
        if 2 * self._head >= len(self._nodes):
            del self._nodes[: self._head]
            self._head = 0

    # How far a group has read

    def advance(self, group: Group, id_: int) -> None:
        """Move `group` on to `id_`, the next entry that is new to it."""
        if group.entries_read is None or self._may_have_gap_from(id_):
            group.entries_read = self.entries_up_to(id_)
        else:
            group.entries_read = count_up(group.entries_read)
        group.last_id = id_

    def lag(self, group: Group) -> int | None:
        """How many entries `group` has yet to read, if the counters can tell."""
        read = group.entries_read
        if read is None or not self.entries_added or self._may_have_gap_from(group.last_id):
            read = self.entries_up_to(group.last_id)
        return None if read is None else self.entries_added - read

    def entries_up_to(self, id_: int) -> int | None:
        """Return how many entries were ever added up to `id_`. Only the two ends can tell."""
        nothing_follows = id_ == self.last_id or (id_ < self.last_id and not self._length)
        if nothing_follows or not self.entries_added:
            return self.entries_added
        first_id = self.first_id
        if id_ <= first_id and self.max_deleted_id < first_id:
            return self.entries_added - self._length + (id_ == first_id)
        return None

    def _may_have_gap_from(self, id_: int) -> bool:
        return self.max_deleted_id >= id_ and 0 < self.first_id <= self.max_deleted_id


def count_up(counter: int) -> int:
    """Add 1, but stop at the largest 64-bit integer, since a client can set a counter to that."""
    return counter + (counter < INT64_MAX)
