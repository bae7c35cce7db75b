"""Who has read each key since it last changed. As in Redis, databases are not told apart."""

from collections import OrderedDict
from collections.abc import Collection


class Readers:
    """Clients are held by id, so that one can leave without a visit to all its keys."""

    def __init__(self, present: Collection[int]) -> None:
        """`present` is kept up by the caller: the ids of the clients that still track."""
        self.pair_count = 0
        self._present = present
        # Most keys have one reader, and a set for each would double the table's size.
        self._by_key: OrderedDict[bytes, int | set[int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._by_key)

    def add(self, key: bytes, client_id: int) -> None:
        ids = self._by_key.get(key)
        if ids is None:
            self._by_key[key] = client_id
            self.pair_count += 1
        elif ids != client_id:
            if isinstance(ids, int):
                ids = self._by_key[key] = {ids}
            self.pair_count -= len(ids)
            ids.add(client_id)
            # A key that never changes would collect the id of every client there has ever been.
            if len(ids) > 2 * len(self._present):
                ids.intersection_update(self._present)
            self.pair_count += len(ids)

    def oldest_key(self) -> bytes:
        return next(iter(self._by_key))

    def pop(self, key: bytes) -> Collection[int]:
        found = self._by_key.pop(key, ())
        ids = (found,) if isinstance(found, int) else found
        self.pair_count -= len(ids)
        return ids

    def clear(self) -> None:
        self._by_key.clear()
        self.pair_count = 0
