"""Read the commands of an append-only file, and tell a torn end from damage."""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

from redistrio.formats.aof.encoder import OMISSION
from redistrio.formats.aof.manifest import AofError
from redistrio.protocol.requests import Request

_BLOCK = 64 * 1024
_LONGEST_HEADER = 24
_LONGEST_ANNOTATION = 1024
_match_header = re.compile(rb"[*$](0|[1-9][0-9]{0,17})\r\n").fullmatch
_match_cut_header = re.compile(rb"([*$]([0-9]{1,18}\r?)?)?").fullmatch
_find_command = re.compile(rb"\r\n\*[0-9]+\r\n\$[0-9]+\r\n[A-Za-z-]+\r\n").search


class _TornError(Exception):
    """The file ends in the middle of a command."""


class AofReader:
    """Parses the commands of one AOF file, and keeps track of how much of it is complete."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self.name = name
        self.size = os.fstat(file.fileno()).st_size
        self.whole_until = 0
        """The end of the last complete command or transaction."""
        self.in_transaction = False
        self.has_omission = False
        """Whether the file has said so far that it lacks some write."""
        self.final_annotation = b""
        """The latest annotation, if no command has come after it."""
        self._file = file
        self._offset = self._end = 0

    def transactions(self, start: int) -> Iterator[list[Request]]:
        """Yield each command, or all those between MULTI and EXEC. Raises `AofError` for damage.

        A file that ends in the middle of one is not an error here. It leaves `whole_until` below
        `size`.
        """
        # After a power cut a file can be longer than what was written, and the rest reads as zeros.
        self._end = _without_trailing_zeros(self._file, self.size)
        self._offset = self.whole_until = self._file.seek(start)
        batch: list[Request] = []
        try:
            while self._offset < self._end:
                command = self._command()
                name = command[0].upper() if command else b""
                if name in (b"MULTI", b"EXEC"):
                    if self.in_transaction == (name == b"MULTI"):
                        raise self._damage(f"an unexpected {name.decode()}")
                    self.in_transaction = name == b"MULTI"
                elif command:
                    batch.append(command)
                if not self.in_transaction:
                    yield batch
                    batch, self.whole_until = [], self._offset
        except _TornError:
            return

    def _command(self) -> Request:
        """Read the next command, or return an empty one after reading an annotation."""
        line = self._line(_LONGEST_ANNOTATION)
        if line.startswith(b"#") and line.endswith(b"\n"):
            self.has_omission |= line == OMISSION
            self.final_annotation = line
            return []
        self.final_annotation = b""
        if line.startswith(b"#") and self._offset == self._end:
            raise _TornError
        count = self._number(line, b"*")
        if not count:
            raise self._damage("an empty command")
        return [self._argument() for _ in range(count)]

    def _argument(self) -> bytes:
        length = self._number(self._line(_LONGEST_HEADER), b"$")
        if self._offset + length + 2 > self._end:
            self._check_rest_is_one_argument()
            raise _TornError
        data = self._file.read(length)
        self._offset += length
        if self._file.read(2) != b"\r\n":
            raise self._damage("an argument that does not end where its length says")
        self._offset += 2
        return data

    def _check_rest_is_one_argument(self) -> None:
        """Tell a truncated argument from a damaged length, which has whole commands after it."""
        ahead = self._file.read(min(16 * _BLOCK, self._end - self._offset))
        self._file.seek(self._end - 2)
        if _find_command(ahead) and self._file.read(2) == b"\r\n":
            raise self._damage("a length that runs over the commands after it")

    def _line(self, longest: int) -> bytes:
        line = self._file.readline(min(longest, self._end - self._offset))
        self._offset += len(line)
        return line

    def _number(self, line: bytes, marker: bytes) -> int:
        if line[:1] == marker and _match_header(line):
            return int(line[1:-2])
        if self._offset == self._end and line[:1] in marker and _match_cut_header(line):
            raise _TornError
        self._offset -= len(line)
        raise self._damage(f"no '{marker.decode()}' length")

    def _damage(self, found: str) -> AofError:
        return AofError(
            f"Bad file format reading the append only file {self.name}:"
            f" {found} (at offset {self._offset})."
        )


def _without_trailing_zeros(file: BinaryIO, end: int) -> int:
    while end:
        start = file.seek(max(0, end - _BLOCK))
        if content := file.read(end - start).rstrip(b"\0"):
            return start + len(content)
        end = start
    return 0
