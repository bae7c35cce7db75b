"""Our version, and the Redis release whose behaviour we follow."""

VERSION = "0.1.0"
REDIS_VERSION = "7.0.15"
