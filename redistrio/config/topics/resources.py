"""Settings that limit or measure the use of time and memory: scripts, eviction and latency."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from redistrio.config.kinds import Choice, ConfigError, Integer, Kind, Memory, Words, YesNo
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import INT64_MAX, UINT64_MAX, as_float
from redistrio.protocol.text import to_bytes


class ScriptingSettings:
    """The part of `Config` about scripts and functions."""

    busy_reply_threshold = Setting(
        Integer(0, INT64_MAX),
        5000,
        "Milliseconds that a script runs before other clients get BUSY",
        alias="lua-time-limit",
    )
    lua_memory_limit = Setting(
        Memory(0, INT64_MAX),
        2**30,
        "The most that Lua may hold for scripts, and again for functions; 0 for no limit",
    )


_POLICIES = Choice(
    "volatile-lru volatile-lfu volatile-random volatile-ttl"
    " allkeys-lru allkeys-lfu allkeys-random noeviction"
)


class Allowance(NamedTuple):
    """The value of `maxmemory-clients`: bytes, or a percentage of `maxmemory`."""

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
    """The part of `Config` about memory limits, eviction and lazy freeing."""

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


_COUNT = Integer(0, INT64_MAX)


class _Percentiles(Words):
    def parse(self, words: Sequence[str], current: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(self._normalized, super().parse(words, current)))

    @staticmethod
    def _normalized(word: str) -> str:
        percent = as_float(to_bytes(word))
        if percent is None:
            raise ConfigError("Invalid latency-tracking-info-percentiles parameters")
        if not 0 <= percent <= 100:
            raise ConfigError(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"
            )
        return f"{percent:f}".rstrip("0").rstrip(".")


class MonitoringSettings:
    """The part of `Config` about the slow log and the latency figures."""

    slowlog_log_slower_than = Setting(
        Integer(-1, INT64_MAX), 10000, "Microseconds from which a command is logged; -1 for never"
    )
    slowlog_max_len = Setting(_COUNT, 128, "Most entries of the slow log")
    latency_monitor_threshold = Setting(_COUNT, 0, "Milliseconds from which a delay is recorded")
    latency_tracking = Setting(YesNo(), True, "Keep a histogram of each command's durations")
    latency_tracking_info_percentiles = Setting(
        _Percentiles(), ("50", "99", "99.9"), "Which of its percentiles INFO shows"
    )
