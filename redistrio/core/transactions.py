"""WATCH, and the end of a transaction."""

from redistrio.core.client import Client, size_of_name


def watch(client: Client, key: bytes) -> None:
    db = client.db
    if (db, key) not in client.watched:
        client.watched[db, key] = db.is_live(key)
        client.registered_size += size_of_name(key)
        db.add_watch(key, client.watch)


def is_watch_broken(client: Client) -> bool:
    """Whether a watched key has changed, so that EXEC must fail.

    Expiry and flushing do not mark a watch as broken, so this also looks for keys that have gone.
    """
    return client.watch.broken or any(
        existed and not db.is_live(key) for (db, key), existed in client.watched.items()
    )


def unwatch(client: Client) -> None:
    for db, key in client.watched:
        client.registered_size -= size_of_name(key)
        db.remove_watch(key, client.watch)
    client.watched.clear()
    client.watch.broken = False


def discard(client: Client) -> None:
    client.transaction = None
    unwatch(client)
