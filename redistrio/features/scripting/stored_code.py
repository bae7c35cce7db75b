"""The Lua code that a server keeps: the script cache of EVAL, and the libraries of FUNCTION."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from redistrio.config.settings import Config
from redistrio.features.scripting.runner import Runner
from redistrio.features.scripting.script import (
    Script,
    read_library_name,
    read_script_flags,
    sha1hex,
    without_shebang,
)
from redistrio.features.scripting.watchdog import Watchdog
from redistrio.formats.rdb.format import Opcode, RdbError
from redistrio.formats.rdb.output import Output
from redistrio.formats.rdb.payload import has_valid_footer, make_payload, payload_body
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.text import to_text


class ScriptCache:
    """The scripts that EVAL and SCRIPT LOAD have compiled, by their SHA1."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.by_sha: dict[bytes, Script] = {}

    def find(self, sha: bytes) -> Script | None:
        return self.by_sha.get(sha) or self.by_sha.get(sha.lower())

    def load(self, body: bytes) -> Script:
        sha = sha1hex(body)
        script = self.by_sha.get(sha)
        if script is None:
            flags = read_script_flags(body)
            function = self.runner.interpreter.compile(
                without_shebang(body), b"user_script", "script (new function)"
            )
            script = self.by_sha[sha] = Script(sha, function, flags)
        return script

    def flush(self) -> None:
        self.by_sha.clear()
        self.runner.collect_garbage()

    def flags_of_sha(self, sha: bytes) -> frozenset[str] | None:
        script = self.find(sha)
        return script.flags if script else None

    @staticmethod
    def flags_of_body(body: bytes) -> frozenset[str] | None:
        try:
            return read_script_flags(body)
        except CommandError:
            return None  # EVAL will say what is wrong.


# Function libraries


_SECONDS_TO_LOAD = 0.5
_SECONDS_TO_LOAD_AGAIN = 20.0
"""A library that has been accepted once must not be lost because the machine is slow today."""


@dataclass(frozen=True, slots=True)
class Library:
    """A compiled library, with the functions that it has registered."""

    name: str
    source: bytes
    functions: list[Script]


LibrariesByName: TypeAlias = dict[str, Library]


class Functions:
    """The compiled function libraries.

    Their sources are in `Keyspace.libraries`, which loading a file or a master's data can replace
    at any time. Each look-up checks for that, and compiles the new libraries first.
    """

    def __init__(self, *, keyspace: Keyspace, runner: Runner, watchdog: Watchdog, log: Log) -> None:
        self.runner = runner
        self.watchdog = watchdog
        self._keyspace = keyspace
        self._log = log
        self._sources: tuple[bytes, ...] = ()
        self._libraries: LibrariesByName = {}
        self._functions: dict[bytes, Script] = {}

    @property
    def libraries(self) -> LibrariesByName:
        self._follow_keyspace()
        return self._libraries

    def find(self, name: bytes) -> Script | None:
        self._follow_keyspace()
        return self._functions.get(name.lower())

    def flags_of(self, name: bytes) -> frozenset[str] | None:
        function = self.find(name)
        return function.flags if function else None

    def compile(self, source: bytes, *, is_stored: bool = False) -> Library:
        name = read_library_name(source)
        was_accepted = is_stored or self._keyspace.changes.replaying
        seconds = _SECONDS_TO_LOAD_AGAIN if was_accepted else _SECONDS_TO_LOAD
        functions = self.runner.interpreter.register(without_shebang(source), seconds)
        if not functions:
            raise CommandError("No functions registered")
        return Library(name, source, functions)

    def replace_all(self, libraries: Iterable[Library]) -> None:
        """Make these the only libraries. Of two with one name, the later stays.

        If two functions have one name, this raises `CommandError` and changes nothing.
        """
        by_name: LibrariesByName = {}
        for library in libraries:
            by_name.pop(library.name, None)  # So that a collision is blamed on the later one.
            by_name[library.name] = library
        taken: set[bytes] = set()
        for library in by_name.values():
            for function in library.functions:
                if function.name.lower() in taken:
                    raise CommandError(f"Function {to_text(function.name)} already exists")
            taken.update(function.name.lower() for function in library.functions)
        self._keyspace.libraries = tuple(library.source for library in by_name.values())
        self._keyspace.changes.dirty += 1
        self._adopt(by_name)

    def _adopt(self, libraries: LibrariesByName) -> None:
        self._sources, self._libraries = self._keyspace.libraries, libraries
        self._functions = {
            function.name.lower(): function
            for library in libraries.values()
            for function in library.functions
        }

    def _follow_keyspace(self) -> None:
        # No Lua code can run while a busy script is paused.
        if self._keyspace.libraries is not self._sources and self.watchdog.run is None:
            stored = map(self._compile_stored, self._keyspace.libraries)
            self._adopt({library.name: library for library in stored})

    def _compile_stored(self, source: bytes) -> Library:
        """A library that fails to compile, as a later Redis's may, is kept without functions."""
        name = f"unreadable_{sha1hex(source).decode()}"
        try:
            name = read_library_name(source)
            return self.compile(source, is_stored=True)
        except CommandError as error:
            self._log.warning(f"Failed loading the library '{name}': {error.message}")
            return Library(name, source, [])


def dump_libraries(sources: Iterable[bytes], config: Config) -> bytes:
    """The reply to FUNCTION DUMP: the libraries as in an RDB file, and the footer of a DUMP."""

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
