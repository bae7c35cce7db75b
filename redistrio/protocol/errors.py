"""Error replies. A handler raises one; it may also stand as a value inside a reply."""

from redistrio.protocol.text import to_bytes, to_text


class CommandError(Exception):
    """The reply `-CODE message`."""

    def __init__(self, message: str, code: str = "ERR") -> None:
        super().__init__(message)
        self.message = message
        self.code = code

    def __str__(self) -> str:
        return f"{self.code} {self.message}" if self.message else self.code

    def encode(self) -> bytes:
        # Messages quote arguments, which must not be able to end the line.
        line = to_bytes(str(self)).rstrip(b"\r\n")
        return b"-%b\r\n" % line.replace(b"\r", b" ").replace(b"\n", b" ")


class ProtocolError(CommandError):
    """The request stream makes no sense from here on, so the connection has to close."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"Protocol error: {problem}")


class OversizedReplyError(CommandError):
    """Stands for a reply too big to build. Against an output limit it counts as that reply."""

    def __init__(self, message: str, least_size: int) -> None:
        super().__init__(message)
        self.least_size = least_size


def syntax_error() -> CommandError:
    return CommandError("syntax error")


def wrong_type() -> CommandError:
    return CommandError("Operation against a key holding the wrong kind of value", "WRONGTYPE")


def wrong_arity(command_name: str) -> CommandError:
    return CommandError(f"wrong number of arguments for '{command_name}' command")


def wrong_subcommand_arity(args: list[bytes]) -> CommandError:
    return CommandError(
        f"unknown subcommand or wrong number of arguments for '{to_text(args[1][:128])}'."
        f" Try {to_text(args[0].upper())} HELP."
    )


def no_such_key() -> CommandError:
    return CommandError("no such key")
