"""Settings of the slow log and the latency figures."""

from redistrio.config.kinds import Integer, Numbers, YesNo
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import INT64_MAX

_COUNT = Integer(0, INT64_MAX)


class MonitoringSettings:
    slowlog_log_slower_than = Setting(
        Integer(-1, INT64_MAX), 10000, "Microseconds from which a command is logged; -1 for never"
    )
    slowlog_max_len = Setting(_COUNT, 128, "Most entries of the slow log")
    latency_monitor_threshold = Setting(_COUNT, 0, "Milliseconds from which a delay is recorded")
    latency_tracking = Setting(YesNo(), True, "Keep a histogram of each command's durations")
    latency_tracking_info_percentiles = Setting(
        Numbers(), ("50", "99", "99.9"), "Which of its percentiles INFO shows"
    )
