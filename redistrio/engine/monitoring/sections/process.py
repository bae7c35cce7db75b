"""What the operating system knows of the server."""

import os
import platform
import resource
import sys
import time

from redistrio.config.settings import Config
from redistrio.engine.statistics import Fields
from redistrio.version import REDIS_VERSION, VERSION


def software() -> Fields:
    system = os.uname()
    return {
        "redis_version": REDIS_VERSION,
        "redistrio_version": VERSION,
        "redis_mode": "standalone",
        "os": f"{system.sysname} {system.release} {system.machine}",
        "arch_bits": sys.maxsize.bit_length() + 1,
        "monotonic_clock": time.get_clock_info("monotonic").implementation,
        "multiplexing_api": "epoll" if sys.platform == "linux" else "kqueue",
        "python_version": platform.python_version(),
        "process_id": os.getpid(),
    }


def cpu() -> Fields:
    users = {"": resource.RUSAGE_SELF, "_children": resource.RUSAGE_CHILDREN}
    if sys.platform == "linux":
        users["_main_thread"] = resource.RUSAGE_THREAD
    fields: Fields = {}
    for suffix, who in users.items():
        usage = resource.getrusage(who)
        fields[f"used_cpu_sys{suffix}"] = f"{usage.ru_stime:.6f}"
        fields[f"used_cpu_user{suffix}"] = f"{usage.ru_utime:.6f}"
    return fields


def memory(config: Config) -> Fields:
    resident, peak = _resident_and_peak_memory()
    sizes = {
        "used_memory": resident,
        "used_memory_rss": resident,
        "used_memory_peak": peak,
        "total_system_memory": os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(),
        "maxmemory": 0,
    }
    fields: Fields = {}
    for name, size in sizes.items():
        fields |= {name: size, f"{name}_human": _human(size)}
    return fields | {"maxmemory_policy": config.maxmemory_policy}


def _resident_and_peak_memory() -> tuple[int, int]:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    try:
        with open("/proc/self/statm", "rb") as file:
            resident = int(file.read().split()[1]) * resource.getpagesize()
    except OSError:
        resident = peak
    return resident, max(resident, peak)


def _human(size: int) -> str:
    power = min((size.bit_length() - 1) // 10, 5)
    return f"{size / 1024**power:.2f}{'BKMGTP'[power]}" if power > 0 else f"{size}B"
