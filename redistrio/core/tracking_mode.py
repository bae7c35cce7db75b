"""What a client has asked for with CLIENT TRACKING."""

from dataclasses import dataclass, field

from redistrio.protocol.errors import CommandError
from redistrio.protocol.text import to_text

_DISABLE_FIRST = (
    "before disabling tracking for this client, and then re-enabling it with a different mode."
)


@dataclass(slots=True)
class TrackingMode:
    """The options of one client's CLIENT TRACKING. The tracking feature acts on them."""

    bcast: bool = False
    optin: bool = False
    optout: bool = False
    noloop: bool = False
    redirect: int = 0
    """The id of the client that gets the messages instead."""
    prefixes: list[bytes] = field(default_factory=list)
    is_redirect_broken: bool = False
    makes_exception: bool = False
    """CLIENT CACHING has been given for the next command."""

    @property
    def remembers_reads(self) -> bool:
        return not self.bcast and self.optin == self.makes_exception

    def check(self, current: "TrackingMode | None") -> None:
        """Raises `CommandError` if the options contradict each other, or those in force."""
        if self.prefixes and not self.bcast:
            raise CommandError("PREFIX option requires BCAST mode to be enabled")
        if current and current.bcast != self.bcast:
            raise CommandError(f"You can't switch BCAST mode on/off {_DISABLE_FIRST}")
        if self.bcast and (self.optin or self.optout):
            raise CommandError("OPTIN and OPTOUT are not compatible with BCAST")
        if self.optin and self.optout:
            raise CommandError("You can't specify both OPTIN mode and OPTOUT mode")
        if current and ((self.optin and current.optout) or (self.optout and current.optin)):
            raise CommandError(f"You can't switch OPTIN/OPTOUT mode {_DISABLE_FIRST}")
        _check_overlap(self.prefixes, current.prefixes if current else [])


def _check_overlap(new: list[bytes], existing: list[bytes]) -> None:
    prefixes = new + existing
    root = None
    # In sorted order, all that start with a prefix come right after it.
    for at in sorted(range(len(prefixes)), key=prefixes.__getitem__):
        if root is None or not prefixes[at].startswith(prefixes[root]):
            root = at
            continue
        first, second = sorted((root, at))
        if first < len(new):
            other = "another provided" if second < len(new) else "an existing"
            raise CommandError(
                f"Prefix '{to_text(prefixes[first])}' overlaps with {other} prefix"
                f" '{to_text(prefixes[second])}'. Prefixes for a single client must not overlap."
            )
