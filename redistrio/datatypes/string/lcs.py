"""LCS: the longest common subsequence of two strings."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.keyspace.database import Database
from redistrio.keyspace.value import String, Value
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("string", acl="string")

# Redis refuses strings by the size of its table. We apply the same limit, although our table takes
# only one bit for each cell.
_BYTES_PER_CELL = 4


@family.command(
    "LCS key1:key key2:key [LEN] [IDX] [MINMATCHLEN len:integer] [WITHMATCHLEN]",
    "Find the longest common subsequence of two strings",
    since="7.0.0",
    arity=-3,
    flags="readonly",
    keys=Keys("RO access", last=1),
)
def lcs(db: Database, client: Client, args: Request) -> Reply:
    first, second = map(_string, [db.lookup_read(args[1]), db.lookup_read(args[2])])
    words, options, shortest = Arguments(args, 3), set(), 0
    while words:
        option = words.one_of(b"LEN", b"IDX", b"MINMATCHLEN", b"WITHMATCHLEN")
        options.add(option)
        if option == b"MINMATCHLEN":
            shortest = words.integer()
    if {b"LEN", b"IDX"} <= options:
        raise CommandError("If you want both the length and indexes, please just use IDX.")
    if (len(first) + 1) * (len(second) + 1) * _BYTES_PER_CELL > db.config.proto_max_bulk_len:
        raise CommandError(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"
        )

    runs = _common_runs(first, second)
    total = sum(size for _, _, size in runs)
    if b"IDX" in options:
        matches = [
            [[i, i + size - 1], [j, j + size - 1], size][: 3 if b"WITHMATCHLEN" in options else 2]
            for i, j, size in runs
            if size >= shortest
        ]
        return {"matches": matches, "len": total}  # type: ignore[dict-item]
    if b"LEN" in options:
        return total
    return b"".join(first[i : i + size] for i, _, size in reversed(runs))


def _string(value: Value | None) -> bytes:
    if value is not None and not isinstance(value, String):
        raise CommandError("The specified keys must contain string values")
    return bytes(value or b"")


def _common_runs(first: bytes, second: bytes) -> list[tuple[int, int, int]]:
    """The start in each string and the size of each stretch of the subsequence, last one first."""
    if not first or not second:
        return []
    rows = _table_rows(first, second)

    def length(i: int, j: int) -> int:
        return j - (rows[i] & ((1 << j) - 1)).bit_count()

    runs = []
    i, j = len(first), len(second)
    while i and j:
        end = i
        while i and j and first[i - 1] == second[j - 1]:
            i, j = i - 1, j - 1
        if i < end:
            runs.append((i, j, end - i))
        elif length(i - 1, j) > length(i, j - 1):
            i -= 1
        else:
            j -= 1
    return runs


def _table_rows(first: bytes, second: bytes) -> list[int]:
    """Return the dynamic-programming table, with each row packed into an integer.

    Bit j of a row is 0 where the length of the subsequence grows at column j + 1.
    """
    backwards = second[::-1]
    places = {
        byte: int(backwards.translate(b"0" * byte + b"1" + b"0" * (255 - byte)), 2)
        for byte in set(first)
    }
    ones = (1 << len(second)) - 1
    rows = [ones]
    for byte in first:
        matched = rows[-1] & places[byte]
        rows.append(((rows[-1] + matched) | (rows[-1] - matched)) & ones)
    return rows
