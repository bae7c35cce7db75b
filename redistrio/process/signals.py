"""SIGTERM and SIGINT.

These are plain handlers, not a `trio.open_signal_receiver`. A receiver is served between tasks,
but a second Ctrl-C has to work in the middle of the final save, which never yields.
"""

import contextlib
import os
import signal
import time
from collections.abc import Callable
from types import FrameType

import trio

from redistrio.process.supervisors import SupervisorNotifier
from redistrio.server.logfile import LogFile
from redistrio.server.runtime import Runtime


def handle_signals(
    runtime: Runtime,
    log_file: LogFile,
    notifier: SupervisorNotifier,
    before_exit: Callable[[], None],
) -> None:
    """Install the handlers for good. Call it from the trio thread, which must be the main one."""
    token, shutdown = trio.lowlevel.current_trio_token(), runtime.shutdown

    def log(message: str) -> None:
        # An exception here would come out wherever the signal happened to strike.
        with contextlib.suppress(MemoryError):
            log_file.write(f"{os.getpid()}:signal-handler ({int(time.time())}) {message}\n")

    def on_signal(number: int, frame: FrameType | None) -> None:
        runtime.state.release_reserve()  # Even waking a task may need memory.
        name = signal.Signals(number).name
        if shutdown.signal and number == signal.SIGINT:
            try:
                log("You insist... exiting now.")
                runtime.persistence.children.abandon()
                before_exit()
            finally:
                os._exit(1)
        if runtime.state.loading:
            log("Received shutdown signal during loading, scheduling shutdown.")
        else:
            log(f"Received {name} scheduling shutdown...")
        shutdown.signal = name
        if number == signal.SIGTERM:
            notifier.stopping()
        token.run_sync_soon(shutdown.notice_signal)

    signal.signal(signal.SIGTERM, on_signal)
    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    # An inherited "ignore" would make the kernel reap children before we learn how they ended.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
