"""The lines of our own in an incremental file. Redis skips any line that starts with `#`."""

from collections.abc import Mapping

OMISSION = b"#OMITTED\r\n"
"""From here on the file lacks some write, so a later command may fail when it is replayed."""

_POSITION = b"#STOPPED "


def encode_position(fields: Mapping[str, object]) -> bytes:
    """The replication fields of an RDB file. They hold only if no command follows."""
    return _POSITION + " ".join(f"{name}={fields[name]}" for name in fields).encode() + b"\r\n"


def decode_position(line: bytes) -> dict[bytes, bytes]:
    """Empty for any other annotation."""
    words = line.split()[1:] if line.startswith(_POSITION) else []
    return {name: value for name, _, value in (word.partition(b"=") for word in words)}
