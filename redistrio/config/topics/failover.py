"""Settings for handing the master's role to another server."""

from redistrio.config.kinds import Text
from redistrio.config.setting import Setting


class FailoverSettings:
    replicaof_overrides_file: bool = False
    """`replicaof` was given after the config file, so CONFIG REWRITE cannot make a role last."""

    sentinel_user = Setting(Text(), "", "User to log in as at a Sentinel", secret=True)
    sentinel_pass = Setting(Text(), "", "Password to give a Sentinel", secret=True)
