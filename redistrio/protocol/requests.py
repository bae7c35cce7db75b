"""Turn a client's bytes into requests.

hiredis is fast but trusts its input: it would reserve memory for any declared count, and takes
any reply type as an argument. So it only sees runs of requests that a regular expression has
already measured. Everything else (long arguments, inline commands, requests cut in two, errors)
goes through the strict parser here, which holds nothing but the bytes received.
"""

import re
from typing import Protocol

import hiredis

from redistrio.protocol.errors import ProtocolError
from redistrio.protocol.numbers import INT32_MAX, INT64_MIN
from redistrio.protocol.text import split_words, to_text

Request = list[bytes]

MAX_LINE = 64 * 1024
MAX_ARGUMENTS_BEFORE_AUTH = 10
MAX_BULK_BEFORE_AUTH = 16 * 1024

_LONGEST_MEASURED = 255
_LONGEST_RUN = 32 * 1024


def _measured_bulk(digits: bytes = b"") -> bytes:
    """A pattern for "a length, CRLF, that many bytes", branching on one digit at a time."""
    choices = [rb"\r\n.{%b}" % digits] if digits else []
    if digits != b"0":
        for digit in b"3412567890":  # Command names are the commonest, at 3 or 4 bytes.
            longer = digits + bytes([digit])
            if int(longer) <= _LONGEST_MEASURED:
                choices.append(longer[-1:] + _measured_bulk(longer))
    return b"(?:%b)" % b"|".join(choices)


_match_run = re.compile(
    rb"(?:\*[1-9][0-9]{0,2}+\r\n(?:\$%b\r\n)++)++" % _measured_bulk(), re.DOTALL
).match
# Redis does not look at the byte after the CR.
_match_count = re.compile(rb"\*(0|-?[1-9][0-9]{0,18})\r.", re.DOTALL).match
_match_length = re.compile(rb"\$(0|[1-9][0-9]{0,18})\r.", re.DOTALL).match
_ARRAY = ord("*")


class RequestLimits(Protocol):
    """The setting that a reader needs. `Config` has it, and a change applies at once."""

    @property
    def proto_max_bulk_len(self) -> int: ...


class RequestReader:
    """The parser of one client's input. It does no I/O.

    Call `feed` with what arrives, then `take` for as long as `has_input` is true.
    """

    __slots__ = (
        "_arguments",
        "_arguments_size",
        "_chunks",
        "_chunks_size",
        "_data",
        "_hiredis",
        "_limits",
        "_missing_arguments",
        "_position",
        "_spent",
        "_starved",
        "_strict_until",
        "has_input",
        "missing_bytes",
    )

    def __init__(self, limits: RequestLimits) -> None:
        self.has_input = False
        self.missing_bytes = 0
        """How much has to arrive before the request in progress can go on."""
        self._limits = limits
        self._hiredis = hiredis.Reader()
        self._data = b""
        self._position = self._spent = 0
        self._strict_until = 0
        self._starved = False
        self._chunks: list[bytes] = []
        self._chunks_size = 0
        self._arguments: Request = []
        self._arguments_size = 0
        self._missing_arguments = 0

    @property
    def buffered(self) -> int:
        """Bytes received that are not yet part of a complete request."""
        return len(self._data) - self._position + self._chunks_size + self._arguments_size

    @property
    def taken(self) -> int:
        """How much of the latest input has become requests."""
        return self._position if self._data else self._spent

    def feed(self, data: bytes) -> None:
        if self._data or self._chunks:
            self._chunks.append(data)
            self._chunks_size += len(data)
            self.missing_bytes -= len(data)
            self.has_input = self.missing_bytes <= 0
        else:
            self._data = data
            self.missing_bytes = 0
            self.has_input = True

    def take(self, authenticated: bool) -> list[Request]:
        """The next few complete requests, perhaps none. Raises `ProtocolError`.

        Until `authenticated` they come singly, since each may be the AUTH that lifts the limits.
        """
        if self._chunks and (self._starved or not self._data):
            self._join_chunks()
        requests = None
        if authenticated and not self._missing_arguments and self._position >= self._strict_until:
            requests = self._take_run()
        if requests is None:
            request = self._take_one(authenticated)
            requests = [request] if request else []
        if self._position == len(self._data):
            self._data, self._spent = b"", self._position
            self._position = self._strict_until = 0
            self._starved = False
            self.has_input = bool(self._chunks)
        return requests

    def _join_chunks(self) -> None:
        self._data = b"".join([self._data[self._position :], *self._chunks])
        self._chunks.clear()
        self._starved = False
        self._position = self._strict_until = self._chunks_size = self.missing_bytes = 0

    def _take_run(self) -> list[Request] | None:
        data, start = self._data, self._position
        match = _match_run(data, start, start + _LONGEST_RUN)
        if match is None:
            return None
        end = match.end()
        if end < len(data):
            # The last request matched may go on beyond the match.
            end = data.rfind(b"\r\n*", start, end + 1) + 2
            if end < start + 2:
                return None
        self._hiredis.feed(data, start, end - start)
        try:
            requests: list[Request] = list(iter(self._hiredis.gets, False))
        except hiredis.ProtocolError:
            requests = []  # Wrong counts have nested them too deeply.
        # The pattern does not count arguments. A wrong count shows here, as a request that
        # swallowed the next one or as an argument left over.
        count = len(requests)
        if count == data.count(b"\r\n*", start, end) + 1 and (
            count == 1 or bytes not in map(type, requests)
        ):
            self._position = end
            return requests
        self._hiredis = hiredis.Reader()
        self._strict_until = end
        return None

    def _take_one(self, authenticated: bool) -> Request | None:
        if not self._missing_arguments:
            if self._data[self._position] != _ARRAY:
                return self._take_inline()
            self._start_array(authenticated)
        self._take_arguments(authenticated)
        if self._missing_arguments:
            return None
        request, self._arguments, self._arguments_size = self._arguments, [], 0
        return request

    def _take_inline(self) -> Request | None:
        end = self._data.find(b"\n", self._position, self._position + MAX_LINE + 2)
        if end < 0:
            self._await_line("too big inline request")
            return None
        words = split_words(self._data[self._position : end].partition(b"\0")[0])
        if words is None:
            raise ProtocolError("unbalanced quotes in request")
        self._position = end + 1
        return words

    def _start_array(self, authenticated: bool) -> None:
        if header := _match_count(self._data, self._position):
            count = int(header[1])
        elif self._has_header("too big mbulk count string"):
            raise ProtocolError("invalid multibulk length")
        else:
            return
        if not INT64_MIN <= count <= INT32_MAX:
            raise ProtocolError("invalid multibulk length")
        if count > MAX_ARGUMENTS_BEFORE_AUTH and not authenticated:
            raise ProtocolError("unauthenticated multibulk length")
        self._position = header.end()
        self._missing_arguments = count if count > 0 else 0

    def _take_arguments(self, authenticated: bool) -> None:
        """As many of the missing ones as have arrived."""
        data, at, arguments = self._data, self._position, self._arguments
        missing, longest = self._missing_arguments, self._limits.proto_max_bulk_len
        while missing and (header := _match_length(data, at)):
            length, start = int(header[1]), header.end()
            if length > longest:
                raise ProtocolError("invalid bulk length")
            if length > MAX_BULK_BEFORE_AUTH and not authenticated:
                raise ProtocolError("unauthenticated bulk length")
            end = start + length
            if end + 2 > len(data):
                self._await_bytes(end + 2 - len(data))
                break
            arguments.append(data[start:end])
            at, missing = end + 2, missing - 1
        self._arguments_size += at - self._position
        self._position, self._missing_arguments = at, missing
        if missing and not header and self._has_header("too big bulk count string"):
            if not data.startswith(b"$", at):
                raise ProtocolError(f"expected '$', got '{to_text(data[at : at + 1])}'")
            raise ProtocolError("invalid bulk length")

    def _has_header(self, too_big: str) -> bool:
        """Whether the line with a count or a length is all there. If not, waits for more."""
        end = self._data.find(b"\r", self._position, self._position + MAX_LINE + 1)
        if 0 <= end < len(self._data) - 1:
            return True
        self._await_line(too_big)
        return False

    def _await_line(self, too_big: str) -> None:
        if len(self._data) - self._position > MAX_LINE:
            raise ProtocolError(too_big)
        self._await_bytes(1)

    def _await_bytes(self, count: int) -> None:
        self._starved = True
        self.missing_bytes = count - self._chunks_size
        self.has_input = self.missing_bytes <= 0
