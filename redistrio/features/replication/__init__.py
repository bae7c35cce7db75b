"""Replication: being a master, being a replica, and changing from one to the other.

Commands change the state synchronously, and tasks wait for those changes and talk to other servers.
Start reading at role.py and stream.py, which hold that state.

    feature.py            builds the parts, runs their tasks, and answers the core's calls
    commands.py           REPLICAOF, PSYNC, REPLCONF, WAIT, ROLE and FAILOVER
    report.py             the fields of INFO
    role.py               which master we follow, and every change of role
    stream.py             the replication id, the offset and the backlog
    peer.py               a connection that we open to another server

As a master
    replicas.py           the table of replicas, and feeding them the stream
    acknowledgements.py   which replicas have every write, for WAIT and for a stop
    snapshots.py          has a child write the snapshot for a full sync
    replica_links.py      a task for each replica, which sends it that snapshot

As a replica
    follower.py           the task that connects to the master and follows its stream
    full_sync.py          receives and loads the master's snapshot
    lost_data.py          notices a master that has come back without its data
    applier.py            runs the master's commands

Handing over
    failover.py           FAILOVER, and the swap of roles
    shutdown_failover.py  SHUTDOWN FAILOVER
    sentinel_failover.py  either of them where Sentinels choose the new master
    sentinels.py          which Sentinels watch us, and what they say
    record.py             the role file, which makes a new role outlast a restart
"""
