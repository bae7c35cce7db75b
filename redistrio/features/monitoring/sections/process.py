"""What the operating system knows of the server."""

import os
import platform
import sys
import time

from redistrio.core.statistics import Fields
from redistrio.version import REDIS_VERSION, VERSION

if sys.platform != "win32":
    import resource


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
