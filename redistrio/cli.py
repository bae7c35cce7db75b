"""The `redistrio` command."""

import os
import signal
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from redistrio.system.shortages import describe_shortage
from redistrio.version import REDIS_VERSION, VERSION

if TYPE_CHECKING:
    from redistrio.config.settings import Config

USAGE = """\
Usage: redistrio [file.conf] [--directive value ...] [-]

Runs a Redis-compatible server. Settings come from the file, then from standard input
if "-" is given, then from the options. Any redis.conf directive is an option.

  redistrio                                   port 6379, saving to ./dump.rdb
  redistrio --port 7777 --dir /var/lib/redis
  redistrio /etc/redis/redis.conf --loglevel verbose
  echo 'requirepass secret' | redistrio -

  -v, --version    print the version
  -h, --help       print this text

SHUTDOWN, SIGTERM and Ctrl-C save the data and stop. If saving fails, the server stays up.
"""


def main() -> NoReturn:
    """Run the command with `sys.argv`, and end the process."""
    # Most imports come later, so that running out of something in one of them is caught here.
    try:
        _fill_standard_descriptors()
        _run()
    except Exception as error:
        if not (shortage := describe_shortage(error)):
            raise
    try:
        os.write(2, f"{shortage}\n".encode())
    finally:
        os._exit(1)  # What was half set up would complain as it is collected.


def _fill_standard_descriptors() -> None:
    """If 0, 1 or 2 is closed, a data file or socket would get that number, and our log with it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def _run() -> NoReturn:
    # Until the server has its own handlers there is nothing to save, and no need for a traceback.
    signal.signal(signal.SIGINT, lambda number, frame: os._exit(1))
    arguments = sys.argv[1:]
    if arguments[:1] in (["-v"], ["--version"]):
        # Scripts look for "v=" in the output of redis-server --version.
        print(f"Redis server v={REDIS_VERSION} (redistrio {VERSION})")
        sys.exit(0)
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE, end="")
        sys.exit(0)
    from redistrio.config.kinds import ConfigError
    from redistrio.log import one_line

    try:
        config = read_config(arguments)
    except ConfigError as error:
        sys.exit(f"*** FATAL CONFIG FILE ERROR *** {one_line(str(error))}")
    from redistrio.process.standalone import run_standalone  # This import takes 0.2 seconds.

    run_standalone(config)


def read_config(arguments: Sequence[str]) -> "Config":
    """Read the file, standard input and the options, in that order. Raises `ConfigError`."""
    from redistrio.config.files import MAX_FILE_SIZE, ConfigLoader
    from redistrio.config.kinds import ConfigError
    from redistrio.config.settings import Config

    config, words = Config(), list(arguments)
    loader = ConfigLoader(config)
    if words and not words[0].startswith("-"):
        config.file = os.path.abspath(words.pop(0))
        loader.load_file(config.file)
    if "-" in words[:1] + words[-1:]:
        words.pop(0 if words[0] == "-" else -1)
        content = sys.stdin.buffer.read(MAX_FILE_SIZE + 1) if sys.stdin else b""
        if len(content) > MAX_FILE_SIZE:
            raise ConfigError(f"standard input is larger than {MAX_FILE_SIZE >> 20} MB")
        loader.load(content, "standard input")
    if config.file and words and not words[0].startswith("-"):
        words[0] = f"--{words[0]}"  # Redis lets the first option after a file go without dashes.
    for name, *values in _split_options(words):
        try:
            loader.apply(name, values)
        except ConfigError as error:
            raise ConfigError(f"command line: {error}") from None
    return config


def _split_options(words: list[str]) -> list[list[str]]:
    from redistrio.config.files import line_words
    from redistrio.config.kinds import ConfigError

    options: list[list[str]] = []
    for word in words:
        # The word after a name is its value even if it starts with dashes, as a password may.
        # Only `--save` can stand alone, for no save points.
        wants_value = bool(options) and len(options[-1]) == 1 and options[-1][0].lower() != "save"
        if word.startswith("--") and not wants_value:
            options.append(line_words(os.fsencode(word[2:])) or [""])
        elif options:
            options[-1].append(word)
        else:
            raise ConfigError(f"command line: expected --directive, got '{word}'; see --help")
    return options
