"""Every family of commands: whatever the modules of this package declare."""

import importlib
import pkgutil

from redistrio import commands
from redistrio.core.command import Family

FAMILIES = tuple(
    {
        member: None
        for module in pkgutil.walk_packages(commands.__path__, f"{commands.__name__}.")
        if module.name != __name__
        for member in vars(importlib.import_module(module.name)).values()
        if isinstance(member, Family)
    }
)
