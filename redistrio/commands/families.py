"""Every family of commands: whatever the modules of this package declare."""

import importlib
import pkgutil

from redistrio import commands, datatypes, features
from redistrio.core.command import Family

FAMILIES = tuple(
    {
        member: None
        for package in (commands, datatypes, features)
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        if module.name != __name__
        for member in vars(importlib.import_module(module.name)).values()
        if isinstance(member, Family)
    }
)
