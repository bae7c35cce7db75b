"""What FUNCTION DUMP gives: the libraries as an RDB file holds them, and the footer of a DUMP."""

from collections.abc import Iterable

from redistrio.config.settings import Config
from redistrio.formats.rdb.format import Opcode, RdbError
from redistrio.formats.rdb.output import Output
from redistrio.formats.rdb.payload import has_valid_footer, make_payload, payload_body
from redistrio.protocol.errors import CommandError


def dump_libraries(sources: Iterable[bytes], config: Config) -> bytes:
    def write(output: Output) -> None:
        for source in sources:
            output.byte(Opcode.FUNCTION)
            output.string(source)

    return make_payload(write, config)


def read_dump(payload: bytes) -> list[bytes]:
    if not has_valid_footer(payload):
        raise CommandError("DUMP payload version or checksum are wrong")
    body, sources = payload_body(payload), []
    while body.remaining:
        if body.byte() != Opcode.FUNCTION:
            raise CommandError("given type is not a function")
        try:
            sources.append(body.string())
        except RdbError as error:
            raise CommandError("Failed loading library payload") from error
    return sources
