"""The tasks of replication: links to replicas, the link to the master, and failover."""
