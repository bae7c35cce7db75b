"""MIGRATE: moving keys to another server."""
