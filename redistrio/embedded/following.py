"""Starting a replica of an embedded server."""

from collections.abc import Mapping

from trio_util import move_on_when

from redistrio.embedded.green_threads import check_not_patched
from redistrio.embedded.host import EmbeddedHost
from redistrio.server.errors import StartupError


async def start_replica(
    master: EmbeddedHost, settings: Mapping[str, object], seed: int | None
) -> EmbeddedHost:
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


async def _until_in_step(master: EmbeddedHost, replica: EmbeddedHost) -> None:
    replication, config = master.runtime.replication, replica.runtime.config

    def is_counted() -> bool:
        ports = (config.replica_announce_port, config.port, config.tls_port)
        return any(
            each.has_answered and each.address.port in ports for each in replication.replicas
        )

    if link := replica.runtime.replication.role.master_link:
        async with move_on_when(link.state.wait_transition, "connect"):  # The attempt has failed.
            await replication.notifier.wait_until(is_counted)
            return
    raise StartupError(f"The replica could not sync: {replica.latest_log[-1]}")
