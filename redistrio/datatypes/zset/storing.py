"""The last step of every command that stores its result as a sorted set."""

from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC, ZSET


def store(
    db: Database, key: bytes, scores: dict[bytes, float], event: str, changes: int = 1
) -> int:
    """Replace whatever `key` holds; an empty result deletes it. Returns the number of members."""
    if scores:
        result = SortedSetValue.from_items(scores, db.config)
        if isinstance(replaced := db.lookup_untouched(key), SortedSetValue):
            result.take_over_scans(replaced)
        db.put(key, result)
        db.changed(key, ZSET, event, changes)
    elif db.remove(key):
        db.changed(key, GENERIC, "del")
    return len(scores)
