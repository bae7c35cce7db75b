"""Settings of who may connect, and do what."""

from collections.abc import Mapping
from types import MappingProxyType

from redistrio.config.kinds import Choice, Integer, PathText, Text, YesNo
from redistrio.config.setting import Directive, Setting
from redistrio.protocol.numbers import INT64_MAX

_WHO = Choice("no yes local")


class AccessSettings:
    protected_mode = Setting(YesNo(), True, "Without a password, serve local clients only")
    requirepass = Setting(Text(), "", "Password of the default user", secret=True)
    enable_protected_configs = Setting(
        _WHO, "no", "Who may change `dir` and `dbfilename` at run time", fixed=True
    )
    enable_debug_command = Setting(_WHO, "no", "Who may use DEBUG", fixed=True)
    aclfile = Setting(PathText(), "", "File that holds the users", fixed=True)
    acllog_max_len = Setting(Integer(0, INT64_MAX), 128, "Most entries of ACL LOG")
    acl_pubsub_default = Setting(
        Choice("allchannels resetchannels"), "resetchannels", "Channels that a new user may use"
    )

    users: Mapping[bytes, Directive] = MappingProxyType({})
    """The `user` directives that the server started with, by name."""
    renamings: tuple[Directive, ...] = ()
    """The `rename-command` directives."""
