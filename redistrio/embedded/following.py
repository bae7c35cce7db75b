"""Starting a replica of an embedded server."""

from collections.abc import Mapping

from redistrio.embedded.green_threads import check_not_patched
from redistrio.embedded.host import Host
from redistrio.server.errors import StartupError
from redistrio.tasks import Notifier


async def start_replica(master: Host, settings: Mapping[str, object], seed: int | None) -> Host:
    """Returns once it has the master's data and counts for WAIT. Raises `StartupError`."""
    check_not_patched(for_replication=True)
    config = master.runtime.config
    if not master.is_running or not (port := config.main_port):
        raise StartupError("a replica needs a master that is running, on a TCP port")
    defaults = {
        "replicaof": (master.address, port),
        "databases": config.databases,
        "requirepass": config.requirepass or None,
        "masterauth": config.requirepass or None,
    }
    replica = master.new_replica({**defaults, **settings}, seed)
    # Nobody else is coming to share the snapshot.
    delay, config.repl_diskless_sync_delay = config.repl_diskless_sync_delay, 0
    try:
        await replica.start()
        if master.faults.interception.latest.maxlen:
            replica.faults.interception.keep_latest()
        await _until_in_step(master, replica)
    except BaseException:
        await replica.close()
        raise
    finally:
        config.repl_diskless_sync_delay = config.repl_diskless_sync_delay or delay
    return replica


async def _until_in_step(master: Host, replica: Host) -> None:
    role, replicas = replica.runtime.replication.role, master.runtime.replication.replicas
    notifier, states = Notifier(), list[str]()

    def is_counted() -> bool:
        config = replica.runtime.config
        ports = (config.replica_announce_port, config.port, config.tls_port)
        return any(each.has_answered and each.address.port in ports for each in replicas)

    def note_state() -> None:
        states.append(role.master_link.state if role.master_link else "connect")
        notifier.notify_all()

    role.on_link_change.append(note_state)
    replicas.on_change.append(notifier.notify_all)
    try:
        await notifier.wait_until(lambda: is_counted() or "connect" in states)
    finally:
        role.on_link_change.remove(note_state)
        replicas.on_change.remove(notifier.notify_all)
    if "connect" in states:
        raise StartupError(f"The replica could not sync: {replica.latest_log[-1]}")
