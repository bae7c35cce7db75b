"""The options that XADD and XTRIM share."""

from dataclasses import dataclass

from redistrio.config.settings import Config
from redistrio.core.arguments import Arguments
from redistrio.datatypes.stream.entry_ids import MAX_ID, format_id
from redistrio.datatypes.stream.ids import parse_id
from redistrio.datatypes.stream.value import StreamValue
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import INT64_MAX

TRIM_SYNTAX = "<MAXLEN | MINID> [= | ~] threshold [LIMIT count:integer]"

# How much `~` removes in one go, unless LIMIT says otherwise.
_DEFAULT_NODES = 100
_DEFAULT_WITHOUT_NODE_SIZE = 10_000
_DEFAULT_AT_MOST = 1_000_000


@dataclass(slots=True)
class Trim:
    strategy: bytes = b""
    threshold: int = 0
    approximate: bool = False
    limit: int | None = None
    """0 for none."""

    def take_option(self, keyword: bytes, words: Arguments) -> bool:
        """Whether `keyword`, just taken from `words`, starts an option of trimming."""
        if keyword not in (b"MAXLEN", b"MINID", b"LIMIT") or not words:
            return False
        if keyword == b"LIMIT":
            self.limit = _non_negative(words, "LIMIT")
            return True
        if self.strategy:
            raise _misuse("MAXLEN and MINID options at the same time are not compatible")
        if len(words) > 1 and not words.accept(b"="):
            self.approximate = words.accept(b"~")
        by_id = keyword == b"MINID"
        self.threshold = parse_id(words.take()) if by_id else _non_negative(words, "MAXLEN")
        self.strategy = keyword
        return True

    def check(self, db: Database, *, needs_strategy: bool) -> None:
        if self.limit and not self.strategy:
            raise _misuse("LIMIT cannot be used without specifying a trimming strategy")
        if needs_strategy and not self.strategy:
            raise _misuse("XTRIM must be called with a trimming strategy")
        # Redis journals `~ ... LIMIT n` as `= ... LIMIT n`, and ignores the limit on replay.
        if self.limit is not None and not self.approximate and not db.is_replaying:
            raise _misuse("LIMIT cannot be used without the special ~ option")

    def apply(self, stream: StreamValue, config: Config) -> int:
        """The number of entries removed."""
        budget = self._budget(config) if self.approximate else None
        if self.strategy == b"MAXLEN":
            return stream.trim_to_length(self.threshold, node_budget=budget)
        return stream.trim_before(self.threshold, node_budget=budget)

    def exact_form(self, trimmed: StreamValue) -> tuple[bytes, ...]:
        """The options that have the same effect on a server whose nodes are cut differently."""
        if self.strategy == b"MAXLEN":
            return b"MAXLEN", b"=", b"%d" % (len(trimmed) if self.approximate else self.threshold)
        least_kept = (trimmed.first_id or MAX_ID) if self.approximate else self.threshold
        return b"MINID", b"=", format_id(least_kept)

    def _budget(self, config: Config) -> int:
        if self.limit is not None:
            return self.limit or INT64_MAX
        entries = _DEFAULT_NODES * config.stream_node_max_entries
        return min(entries or _DEFAULT_WITHOUT_NODE_SIZE, _DEFAULT_AT_MOST)


def _non_negative(words: Arguments, option: str) -> int:
    number = words.integer()
    if number < 0:
        raise CommandError(f"The {option} argument must be >= 0.")
    return number


def _misuse(problem: str) -> CommandError:
    return CommandError(f"syntax error, {problem}")
