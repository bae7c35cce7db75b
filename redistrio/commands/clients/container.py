"""What the subcommands of CLIENT are declared on."""

from redistrio.core.command import Family

family = Family("connection", acl="connection")
family.container("CLIENT", "Inspect and manage connections", since="2.4.0")

OWN = "noscript loading stale"
ADMIN = "admin noscript loading stale"
