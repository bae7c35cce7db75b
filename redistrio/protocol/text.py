"""Bytes as text and back, and the quoting shared by inline commands and config files."""

import re
from typing import Any

_SPACE = re.compile(rb"\s*")
_WORD = re.compile(
    rb"""
    (?P<bare>[^ \t\r\n"']*+)
    (?: "(?P<double>(?:\\.|[^"\\])*+)"(?!\S)
      | '(?P<single>(?:\\'|[^'])*+)'(?!\S)
      | (?!["'])
    )""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_CONTROLS = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}
_QUOTED = {
    **{byte: f"\\x{byte:02x}" for byte in (*range(0x20), *range(0x7F, 0x100))},
    **{control[0]: "\\" + letter.decode() for letter, control in _CONTROLS.items()},
    ord("\\"): "\\\\",
    ord('"'): '\\"',
}


def to_text(data: bytes) -> str:
    """Decode without loss: `to_bytes` gives the same bytes back."""
    return data.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def split_words(line: bytes) -> list[bytes] | None:
    """Split on spaces, honouring quotes and escapes. None if a quote is not closed properly."""
    words = []
    position = _skip_space(line, 0)
    while position < len(line):
        match = _WORD.match(line, position)
        if match is None:
            return None
        word = match["bare"]
        if match["double"]:
            word += _ESCAPE.sub(_unescape, match["double"])
        elif match["single"]:
            word += match["single"].replace(b"\\'", b"'")
        words.append(word)
        position = _skip_space(line, match.end())
    return words


def quote(data: bytes) -> str:
    """One printable ASCII word that `split_words` reads back as `data`."""
    return '"' + data.decode("latin-1").translate(_QUOTED) + '"'


def _skip_space(line: bytes, position: int) -> int:
    match = _SPACE.match(line, position)
    return match.end() if match else position


def _unescape(match: re.Match[bytes]) -> bytes:
    if match[1]:
        return bytes([int(match[1], 16)])
    return _CONTROLS.get(match[2], match[2])


def format_address(address: tuple[Any, ...]) -> str:
    """A socket's address as CLIENT LIST shows it."""
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def human(size: int) -> str:
    """A number of bytes as INFO shows it, such as `1.50M`."""
    power = min((size.bit_length() - 1) // 10, 5)
    return f"{size / 1024**power:.2f}{'BKMGTP'[power]}" if power > 0 else f"{size}B"
