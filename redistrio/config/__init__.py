"""Settings: their declarations, and the redis.conf format."""
