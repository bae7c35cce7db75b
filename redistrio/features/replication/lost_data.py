"""Telling from its snapshot that a master has come back without data that its replica still has.

A new replication id alone says nothing: a healthy master takes one whenever it frees its backlog,
or repairs a gap. But its offset never goes back, whereas a master that has restarted begins at the
offset of its files, or at 0. Once it has taken enough writes to pass our offset, we know of its
restart only if we have refused it before.
"""

from dataclasses import dataclass

from redistrio.features.replication.role import Role
from redistrio.keyspace.digest import value_digest
from redistrio.keyspace.keyspace import Keyspace


@dataclass(frozen=True)
class Loss:
    """What a replica would lose by taking a snapshot for its data."""

    reason: str
    means_empty_master: bool
    """The master has no data, or it seems to have started without and taken some writes since."""


def find_loss(
    ours: Keyspace, role: Role, theirs: Keyspace, their_id: str, their_offset: int
) -> Loss | None:
    """What taking the master's snapshot, `theirs`, would lose.

    None if the snapshot follows from our data, or has all of it, as far as we can tell.
    """
    stream = role.replicas.stream
    has_restarted = their_offset <= stream.offset or their_id == role.refused_id
    if not has_restarted and their_id == stream.id:
        return None  # Under our id, even an empty snapshot comes of writes such as FLUSHALL.
    total, missing = _count_keys(ours, theirs)
    if not theirs.key_count() and (total or (ours.libraries and not theirs.libraries)):
        return Loss("the master is empty", means_empty_master=True)
    if not has_restarted:
        reason = f"the master has another history, and lacks {missing} of our {total} keys"
        return Loss(reason, means_empty_master=False) if 2 * missing > total else None
    if missing:
        reason = f"the master has restarted, and lacks {missing} of our {total} keys"
        return Loss(reason, means_empty_master=2 * missing > total)
    if total and 0 < their_offset < stream.offset:
        return Loss("the master has gone back to an earlier offset", means_empty_master=False)
    if _has_other_values(ours, theirs):  # At offset 0, nothing tells whose are the later ones.
        return Loss("the master has restarted, and has other values", means_empty_master=False)
    return None


def _count_keys(ours: Keyspace, theirs: Keyspace) -> tuple[int, int]:
    """How many keys we have, and how many of those they lack. Expired keys do not count."""
    ours.clock.tick()
    now, total, missing = ours.clock.ms, 0, 0
    for mine, other in zip(ours.databases, theirs.databases, strict=True):
        for key in mine.stored_keys():
            if (expiry := mine.expiry_of(key)) is None or expiry >= now:
                total += 1
                missing += not other.is_stored(key)
    return total, missing


def _has_other_values(ours: Keyspace, theirs: Keyspace) -> bool:
    """Whether any key has another value there.

    Equal strings, the commonest case, need no digest.
    """
    return any(
        value != other.stored_value(key) and value_digest(mine, key) != value_digest(other, key)
        for mine, other in zip(ours.databases, theirs.databases, strict=True)
        for key, value in mine.stored_items()
        if other.is_stored(key)
    )
