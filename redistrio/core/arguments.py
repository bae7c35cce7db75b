"""A cursor for reading a command's options."""

from redistrio.protocol.errors import syntax_error
from redistrio.protocol.numbers import NOT_AN_INTEGER, parse_int
from redistrio.protocol.requests import Request


class Arguments:
    """A cursor over the words of a request, which is true while words remain.

    Reading past the end raises a syntax error, as it does in Redis.
    """

    __slots__ = ("_args", "position")

    def __init__(self, args: Request, position: int) -> None:
        self._args = args
        self.position = position

    def __bool__(self) -> bool:
        return self.position < len(self._args)

    def __len__(self) -> int:
        return max(0, len(self._args) - self.position)

    def take(self) -> bytes:
        if self.position >= len(self._args):
            raise syntax_error()
        self.position += 1
        return self._args[self.position - 1]

    def keyword(self) -> bytes:
        """The next word, in upper case."""
        return self.take().upper()

    def one_of(self, *keywords: bytes) -> bytes:
        keyword = self.keyword()
        if keyword not in keywords:
            raise syntax_error()
        return keyword

    def accept(self, keyword: bytes) -> bool:
        """Step over the next word if it is `keyword`."""
        found = bool(self) and self._args[self.position].upper() == keyword
        self.position += found
        return found

    def integer(self, error: str = NOT_AN_INTEGER) -> int:
        return parse_int(self.take(), error)

    def rest(self) -> list[bytes]:
        words, self.position = self._args[self.position :], len(self._args)
        return words

    def finish(self) -> None:
        """Raise a syntax error if any words remain."""
        if self:
            raise syntax_error()
