"""A line of CLIENT LIST."""

from redistrio.core.client import Client
from redistrio.log import one_line
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text


def describe(client: Client, running: Request | None = None) -> str:
    """`running` is the client's own request, if it is the one that asks."""
    link, now, transaction = client.link, client.db.clock.ms, client.transaction
    input_size = client.requests.buffered + (client.requests.taken if running else 0)
    arguments_size = sum(map(len, running or client.held or ()))
    queued_size = transaction.size if transaction else 0
    output_size = client.output_size
    fields = {
        "id": client.id,
        "addr": one_line(link.address),
        "laddr": one_line(link.local_address),
        "fd": link.descriptor,
        "name": client.name.decode(),
        "age": (now - client.created_ms) // 1000,
        "idle": (now - client.last_active_ms) // 1000,
        "flags": _flags(client),
        "db": client.db.number,
        "sub": len(client.channels),
        "psub": len(client.patterns),
        "ssub": len(client.shard_channels),
        "multi": len(transaction.queued) if transaction else -1,
        "qbuf": input_size,
        # Clients parse the fields that are always 0, but we keep no such fixed buffers.
        "qbuf-free": 0,
        "argv-mem": arguments_size,
        "multi-mem": queued_size,
        "rbs": 0,
        "rbp": 0,
        "obl": 0,
        "oll": len(client.output),
        "omem": output_size,
        "tot-mem": input_size + arguments_size + queued_size + output_size + client.registered_size,
        "events": "rw" if link.unsent_size else "r",
        "cmd": client.last_command.command.name if client.last_command else "NULL",
        "user": one_line(to_text(client.user.name)) if client.user else "(superuser)",
        "redir": client.tracking.redirect if client.tracking else -1,
        "resp": 3 if client.resp3 else 2,
        **{name: value.decode() for name, value in client.library.items()},
    }
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"


def _flags(client: Client) -> str:
    tracking = client.tracking
    states = {
        "O": client.is_monitor,
        "S": client.replica,
        "M": client.is_master,
        "P": client.is_subscribed,
        "x": client.transaction,
        "b": client.is_waiting,
        "t": tracking,
        "R": tracking and tracking.is_redirect_broken,
        "B": tracking and tracking.bcast,
        "d": client.watch.broken,
        "c": client.closing,
        "U": client.link.is_unix,
        "e": client.no_evict,
    }
    return "".join(letter for letter, holds in states.items() if holds) or "N"
