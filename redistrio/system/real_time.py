"""Real time, out of reach of freezegun, time-machine and `unittest.mock`.

Use these for every duration, deadline and sleep. Only the wall clock, which governs expiry, is
meant to follow a host that patches `time`.

Such tools replace the attributes of the `time` module, and freezegun also replaces the same
function objects wherever they were imported. So we load a second, private instance of that module.
Its functions are other objects, are real even if the patch came first, and cost nothing extra.
"""

import importlib.util
from importlib.machinery import BuiltinImporter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import time as _time
else:
    _time = importlib.util.module_from_spec(BuiltinImporter.find_spec("time"))
    BuiltinImporter.exec_module(_time)

perf_counter = _time.perf_counter
# Some releases of time-machine patch the C function behind `monotonic`. None patches this one.
monotonic = _time.perf_counter
sleep = _time.sleep
# For the log. These follow time-machine, which patches their C functions, but never fail.
time = _time.time
localtime = _time.localtime
strftime = _time.strftime
