"""Every family of commands that a server has."""

from collections.abc import Iterable

from redistrio.commands import (
    client,
    cluster,
    config,
    connection,
    databases,
    debug,
    dump,
    expiry,
    introspection,
    keys,
    objects,
    pubsub,
    server,
    sort,
    transactions,
)
from redistrio.core.command import Family
from redistrio.datatypes.datatype import DataType
from redistrio.features.acl import commands as acl
from redistrio.features.eviction import commands as eviction
from redistrio.features.migration import commands as migration
from redistrio.features.monitoring import commands as monitoring
from redistrio.features.persistence import commands as persistence
from redistrio.features.replication import commands as replication
from redistrio.features.scripting import function_commands, script_commands
from redistrio.server import shutdown

_GENERAL = (
    client.family,
    cluster.family,
    config.family,
    connection.family,
    databases.family,
    debug.family,
    dump.family,
    expiry.family,
    introspection.family,
    keys.family,
    objects.family,
    pubsub.family,
    server.family,
    sort.family,
    transactions.family,
)
_OF_FEATURES = (
    acl.family,
    eviction.family,
    migration.family,
    monitoring.family,
    persistence.family,
    replication.family,
    function_commands.family,
    script_commands.family,
    shutdown.family,
    replication.generic_family,
)


def command_families(datatypes: Iterable[DataType]) -> tuple[Family, ...]:
    """Return all the families of a server that has these data types."""
    of_datatypes = (family for datatype in datatypes for family in datatype.families)
    return (*_GENERAL, *of_datatypes, *_OF_FEATURES)
