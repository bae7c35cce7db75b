"""CLIENT and its subcommands.

container     what they are declared on
own           a connection's name and switches
others        listing, closing, unblocking and pausing connections
caching       client-side caching
"""
