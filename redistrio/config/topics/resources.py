"""Settings of memory limits and eviction."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from redistrio.config.kinds import Choice, ConfigError, Integer, Kind, Memory, YesNo
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import UINT64_MAX

_POLICIES = Choice(
    "volatile-lru volatile-lfu volatile-random volatile-ttl"
    " allkeys-lru allkeys-lfu allkeys-random noeviction"
)


class Allowance(NamedTuple):
    amount: int
    is_percentage: bool = False


class _MemoryOrPercentage(Kind[Allowance]):
    def parse(self, words: Sequence[str], current: Allowance) -> Allowance:
        if match := re.fullmatch("(0|[1-9][0-9]{0,17})%", words[0]):
            if (percent := int(match[1])) > 100:
                raise ConfigError("percentage argument must be less or equal to 100")
            return Allowance(percent, is_percentage=percent > 0)
        try:
            return Allowance(Memory().parse(words, 0))
        except ConfigError:
            raise ConfigError("argument must be a memory or percent value") from None

    def show(self, value: Allowance) -> str:
        return f"{value.amount}%" if value.is_percentage else str(value.amount)

    def lines(self, value: Allowance) -> list[str]:
        return [self.show(value)] if value.is_percentage else Memory().lines(value.amount)


class MemorySettings:
    maxmemory = Setting(Memory(0, UINT64_MAX), 0, "Most memory to use; 0 for no limit")
    maxmemory_policy = Setting(_POLICIES, "noeviction", "Which keys make room")
    maxmemory_samples = Setting(Integer(1), 5, "Keys looked at for each one evicted")
    maxmemory_eviction_tenacity = Setting(Integer(0, 100), 10, "How long eviction may hold clients")
    maxmemory_clients = Setting(
        _MemoryOrPercentage(), Allowance(0), "Most for all clients' buffers: bytes, or a percentage"
    )
    replica_ignore_maxmemory = Setting(
        YesNo(), True, "Leave eviction to the master", alias="slave-ignore-maxmemory"
    )
    lfu_log_factor = Setting(Integer(), 10, "How slowly the access counter grows")
    lfu_decay_time = Setting(Integer(), 1, "Minutes for the access counter to fall by one")
    lazyfree_lazy_user_del = Setting(YesNo(), False, "DEL frees in slices, as UNLINK does")
    lazyfree_lazy_user_flush = Setting(YesNo(), False, "A flush is ASYNC unless it says SYNC")
    lazyfree_lazy_expire = Setting(YesNo(), False, "Free expired values in slices")
    lazyfree_lazy_eviction = Setting(YesNo(), False, "Free evicted values in slices")
    replica_lazy_flush = Setting(
        YesNo(), False, "Free the old data in slices after a full sync", alias="slave-lazy-flush"
    )
