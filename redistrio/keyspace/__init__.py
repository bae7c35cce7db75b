"""The data: databases, expiry and the value types. Nothing here knows of clients."""
