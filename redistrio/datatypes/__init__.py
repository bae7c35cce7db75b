"""The value types, each with its value, its commands, and its RDB and AOF forms."""
