"""What replication knows and decides. The package `redistrio.replication` does its waiting."""
