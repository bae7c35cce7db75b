"""The data: databases, expiry, the journal and the `ValueType` protocol. It knows no clients."""
