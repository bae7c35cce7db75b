"""The note beside the manifest that says how the AOF stands to the RDB file.

Nothing depends on it but the choice between the two. Without it, `appendonly` decides.
"""

import contextlib
import json
import operator
from dataclasses import asdict, dataclass

from redistrio.formats.disk import Disk

NO_FILE = "none"
"""In place of a digest."""
_LARGEST = 4096


@dataclass(frozen=True)
class Companion:
    dbfilename: str = ""
    follows: tuple[str, ...] = ()
    """The digests of the RDB files whose every write is in the AOF too."""
    replaced_by: tuple[str, ...] = ()
    """The digests of the AOF and of a later RDB file that does not say so, such as a master's."""
    extent: tuple[int, ...] = ()
    """The AOF's extent when it came to follow those files. With less, it may lack their writes."""

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode() + b"\n"

    @classmethod
    def read(cls, disk: Disk, path: str) -> "Companion":
        """One that is missing or damaged says nothing. Raises `OSError`."""
        if disk.is_file(path):
            with (
                disk.open_to_read(path) as file,
                contextlib.suppress(ValueError, TypeError, KeyError, RecursionError),
            ):
                fields = json.loads(file.read(_LARGEST))
                follows, replaced_by = tuple(fields["follows"]), tuple(fields["replaced_by"])
                extent = tuple(map(operator.index, fields.get("extent", ())))
                return cls(fields["dbfilename"], follows, replaced_by, extent)
        return cls()
