"""Every family of commands that a server has."""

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
from redistrio.datatypes.bitmap import commands as bitmap_commands
from redistrio.datatypes.bitmap import fields as bitmap_fields
from redistrio.datatypes.geo import places as geo_places
from redistrio.datatypes.geo import search as geo_search
from redistrio.datatypes.hash import commands as hash_commands
from redistrio.datatypes.hyperloglog import commands as hyperloglog_commands
from redistrio.datatypes.list import elements as list_elements
from redistrio.datatypes.list import ends as list_ends
from redistrio.datatypes.list import waiting as list_waiting
from redistrio.datatypes.set import algebra as set_algebra
from redistrio.datatypes.set import commands as set_commands
from redistrio.datatypes.stream import entries as stream_entries
from redistrio.datatypes.stream import groups as stream_groups
from redistrio.datatypes.stream import info as stream_info
from redistrio.datatypes.stream import pending as stream_pending
from redistrio.datatypes.stream import reading as stream_reading
from redistrio.datatypes.string import commands as string_commands
from redistrio.datatypes.string import lcs as string_lcs
from redistrio.datatypes.zset import algebra as zset_algebra
from redistrio.datatypes.zset import browsing as zset_browsing
from redistrio.datatypes.zset import members as zset_members
from redistrio.datatypes.zset import pops as zset_pops
from redistrio.datatypes.zset import ranges as zset_ranges
from redistrio.datatypes.zset import trimming as zset_trimming
from redistrio.features.acl import commands as acl
from redistrio.features.eviction import commands as eviction
from redistrio.features.migration import commands as migration
from redistrio.features.monitoring import commands as monitoring
from redistrio.features.persistence import commands as persistence
from redistrio.features.replication import commands as replication
from redistrio.features.scripting import function_commands, script_commands
from redistrio.server import shutdown

FAMILIES = (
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
    bitmap_commands.family,
    bitmap_fields.family,
    geo_places.family,
    geo_search.family,
    hash_commands.family,
    hyperloglog_commands.family,
    list_elements.family,
    list_ends.family,
    list_waiting.family,
    set_algebra.family,
    set_commands.family,
    stream_entries.family,
    stream_groups.family,
    stream_info.family,
    stream_pending.family,
    stream_reading.family,
    string_commands.family,
    string_lcs.family,
    zset_algebra.family,
    zset_browsing.family,
    zset_members.family,
    zset_pops.family,
    zset_ranges.family,
    zset_trimming.family,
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
