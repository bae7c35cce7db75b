"""A user, and the profile that rules build for it."""

import hashlib
import hmac
from dataclasses import dataclass, field, replace
from typing import Self

from redistrio.features.acl.selector import Selector
from redistrio.features.acl.users import Permissions


def hash_password(password: bytes) -> bytes:
    return hashlib.sha256(password).hexdigest().encode()


@dataclass
class Profile:
    """Rules edit a copy, so that a user gets all of them or none."""

    selectors: list[Selector] = field(default_factory=lambda: [Selector()])
    """Rules outside parentheses go to the first."""
    enabled: bool = False
    nopass: bool = False
    hashes: dict[bytes, None] = field(default_factory=dict)
    payload_flag: bytes = b""
    """Only remembered, since every RESTORE payload is checked in full."""

    @classmethod
    def of_default_user(cls, requirepass: bytes) -> Self:
        everything = Selector(all_commands=True, all_keys=True, all_channels=True)
        profile = cls([everything], enabled=True)
        profile.require(requirepass)
        return profile

    def require(self, password: bytes) -> None:
        """Make it the only password. An empty one stands for none."""
        self.nopass = not password
        self.hashes = {hash_password(password): None} if password else {}

    def has_password(self, password: bytes) -> bool:
        """It takes the same time whichever hash matches, and however much of one."""
        given = hash_password(password)
        return sum(hmac.compare_digest(given, known) for known in self.hashes) > 0

    def accepts(self, password: bytes) -> bool:
        return (self.has_password(password) or self.nopass) and self.enabled

    def copy(self) -> Self:
        root, *others = self.selectors
        return replace(self, selectors=[root.copy(), *others], hashes=dict(self.hashes))


class User:
    def __init__(self, name: bytes, profile: Profile) -> None:
        self.name = name
        self.assign(profile)

    def assign(self, profile: Profile) -> None:
        """The user's clients have to `note_mode` afterwards."""
        self.profile = profile
        self.permissions = Permissions(profile.selectors)
        self.is_unrestricted = any(selector.is_unrestricted for selector in profile.selectors)
        """It may run every command, on every key and channel."""
