"""Where an embedded server's log goes."""

import contextlib
import logging
import os

from redistrio.config.settings import Config
from redistrio.log import Level, Sink
from redistrio.server.errors import StartupError
from redistrio.server.logfile import LogFile

_LOGGING_LEVELS = {
    Level.DEBUG: logging.DEBUG,
    Level.VERBOSE: logging.DEBUG,
    Level.NOTICE: logging.INFO,
    Level.WARNING: logging.WARNING,
}


def log_sink(config: Config) -> Sink:
    if not config.logfile:
        return _log_to_logging
    try:
        return LogFile(os.path.join(config.dir, config.logfile))
    except OSError as error:
        raise StartupError(f"Can't open the log file {config.logfile}: {error.strerror}") from None


def _log_to_logging(level: Level, message: str) -> None:
    logger = logging.getLogger("redistrio")
    if logger.hasHandlers():  # Or Python would print routine warnings to stderr.
        # The host's handlers, or its mock of `time.time`, must not break a command or a save.
        with contextlib.suppress(Exception):
            logger.log(_LOGGING_LEVELS[level], "%s", message)
