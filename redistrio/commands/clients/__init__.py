"""CLIENT and its subcommands.

container     what they are declared on
own           a connection's name and switches
description   a line of CLIENT LIST
others        listing, closing, unblocking and pausing connections
caching       client-side caching
"""

from redistrio.commands.clients.description import describe
from redistrio.commands.clients.own import check_client_name

__all__ = ["check_client_name", "describe"]
