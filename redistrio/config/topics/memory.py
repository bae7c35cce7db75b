"""Settings of memory limits and eviction."""

from redistrio.config.kinds import Choice, Integer, Memory, Text, YesNo
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import UINT64_MAX

_POLICIES = Choice(
    "volatile-lru volatile-lfu volatile-random volatile-ttl"
    " allkeys-lru allkeys-lfu allkeys-random noeviction"
)


class MemorySettings:
    maxmemory = Setting(Memory(0, UINT64_MAX), 0, "Most memory to use; 0 for no limit")
    maxmemory_policy = Setting(_POLICIES, "noeviction", "Which keys make room")
    maxmemory_samples = Setting(Integer(1), 5, "Keys compared for each eviction")
    maxmemory_eviction_tenacity = Setting(Integer(0, 100), 10, "How long eviction may hold clients")
    maxmemory_clients = Setting(Text(), "0", "Most memory for all clients' buffers")
    replica_ignore_maxmemory = Setting(
        YesNo(), True, "Leave eviction to the master", alias="slave-ignore-maxmemory"
    )
    lfu_log_factor = Setting(Integer(), 10, "How slowly the access counter grows")
    lfu_decay_time = Setting(Integer(), 1, "Minutes for the access counter to fall by one")
