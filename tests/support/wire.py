"""A blocking client that keeps every distinction that the protocol makes."""

import socket
from dataclasses import dataclass

from redistrio.protocol.text import split_words

PATIENCE = 30


@dataclass(frozen=True)
class Status:
    text: str


@dataclass(frozen=True)
class Error:
    text: str


@dataclass(frozen=True)
class Double:
    digits: bytes


class NullArray:
    def __repr__(self):
        return "NULL_ARRAY"


class Map(list):
    """Keys and values in turn."""


class Set(list):
    pass


class Push(list):
    pass


class Verbatim(bytes):
    pass


NULL_ARRAY = NullArray()
OK = Status("OK")


def words(*request):
    """One string is split as redis-cli would split it; several arguments are taken as they are."""
    if len(request) == 1 and isinstance(request[0], str):
        return split_words(request[0].encode())
    return [word if isinstance(word, bytes) else str(word).encode() for word in request]


def pack(*request):
    parts = words(*request)
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


class Wire:
    def __init__(self, address):
        """`address` is a port on 127.0.0.1, a (host, port) pair, a Unix path or a socket."""
        if isinstance(address, int):
            address = ("127.0.0.1", address)
        if isinstance(address, socket.socket):
            self.socket = address
            self.socket.settimeout(PATIENCE)
        elif isinstance(address, tuple):
            self.socket = socket.create_connection(address, PATIENCE)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.settimeout(PATIENCE)
            try:
                self.socket.connect(str(address))
            except OSError:
                self.socket.close()
                raise
        self._file = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        self._file.close()
        self.socket.close()

    def __call__(self, *request):
        self.send(*request)
        return self.read()

    def send(self, *request):
        self.socket.sendall(pack(*request))

    def pipeline(self, requests):
        """Each request is a string or a sequence of words. Returns the replies."""
        packed = [pack(each) if isinstance(each, str) else pack(*each) for each in requests]
        self.socket.sendall(b"".join(packed))
        return [self.read() for _ in packed]

    def read(self):
        """Raises EOFError if the server has closed the connection."""
        line = self._file.readline()
        if not line.endswith(b"\r\n"):
            raise EOFError(line)
        marker, body = line[:1], line[1:-2]
        match marker:
            case b"+":
                return Status(body.decode(errors="backslashreplace"))
            case b"-":
                return Error(body.decode(errors="backslashreplace"))
            case b":":
                return int(body)
            case b",":
                return Double(body)
            case b"_":
                return None
            case b"$" | b"=":
                if body == b"-1":
                    return None
                data = self._file.read(int(body) + 2)
                assert data[int(body) :] == b"\r\n"
                return data[:-2] if marker == b"$" else Verbatim(data[4:-2])
        if line == b"*-1\r\n":
            return NULL_ARRAY
        kind = {b"*": list, b"%": Map, b"~": Set, b">": Push}[marker]
        return kind([self.read() for _ in range(int(body) * (2 if kind is Map else 1))])

    def is_closed(self):
        """Waits for the next event, which has to be either data or the end."""
        try:
            return self._file.peek(1) == b""
        except ConnectionResetError:
            return True

    def info(self, section="everything"):
        lines = self("INFO", section).decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def setting(self, name):
        return self("CONFIG", "GET", name)[1].decode()


def as_dict(flat):
    return dict(zip(flat[::2], flat[1::2], strict=True))
