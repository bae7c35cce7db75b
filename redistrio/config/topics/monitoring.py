"""Settings of the slow log and the latency figures."""

from collections.abc import Sequence

from redistrio.config.kinds import ConfigError, Integer, Words, YesNo
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import INT64_MAX, as_float
from redistrio.protocol.text import to_bytes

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
    slowlog_log_slower_than = Setting(
        Integer(-1, INT64_MAX), 10000, "Microseconds from which a command is logged; -1 for never"
    )
    slowlog_max_len = Setting(_COUNT, 128, "Most entries of the slow log")
    latency_monitor_threshold = Setting(_COUNT, 0, "Milliseconds from which a delay is recorded")
    latency_tracking = Setting(YesNo(), True, "Keep a histogram of each command's durations")
    latency_tracking_info_percentiles = Setting(
        _Percentiles(), ("50", "99", "99.9"), "Which of its percentiles INFO shows"
    )
