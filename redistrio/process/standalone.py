"""A server that has the process to itself: its start, its signal handlers and its exit."""

import contextlib
import os
import platform
import signal
import sys
import syslog
import time
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import NoReturn

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.features.persistence.children import Writer
from redistrio.features.persistence.jobs import Job
from redistrio.formats.folder import why_unsaveable
from redistrio.log import Level, Log, Sink, one_line
from redistrio.process.crash.native import cause_segfault
from redistrio.process.crash.report import CrashReporter
from redistrio.process.daemon import DEFAULT_PID_FILE, PidFile, daemonize
from redistrio.process.descriptors import fit_maxclients
from redistrio.process.forking import ForkedChild
from redistrio.process.garbage import GarbageCollector
from redistrio.process.supervisors import SupervisorNotifier, find_supervisor, reap_orphans
from redistrio.server.errors import StartupError
from redistrio.server.host import Host
from redistrio.server.logfile import LogFile
from redistrio.server.runtime import Runtime
from redistrio.server.shutdown import State
from redistrio.system.shortages import describe_shortage
from redistrio.tasks import Task, unwrapped
from redistrio.version import REDIS_VERSION, VERSION

_SYSLOG_PRIORITIES = (syslog.LOG_DEBUG, syslog.LOG_INFO, syslog.LOG_NOTICE, syslog.LOG_WARNING)


def run_standalone(config: Config) -> NoReturn:
    """Set up the process, run the server in trio, and exit with its result."""
    try:
        os.chdir(config.dir)
        log_file = LogFile(config.logfile)
    except OSError as error:
        what = "the log file" if error.filename != config.dir else "the folder"
        sys.exit(one_line(f"Can't open {what} {error.filename}: {error.strerror}"))
    if problem := why_unsaveable(config):
        sys.exit(one_line(problem))
    log = Log(_with_syslog(log_file, config), Level[config.loglevel.upper()])
    log_file.role = "C"
    supervisor = find_supervisor(config.supervised, log)
    # A supervisor follows the process that it started.
    report_start = daemonize() if config.daemonize and supervisor == "no" else None
    process = Standalone(
        config=config, supervisor=supervisor, report_start=report_start, log_file=log_file, log=log
    )
    try:
        log_file.keep_open()
        _log_greeting(log)
        log_file.role = "M"
        fit_maxclients(config, log)
        trio.run(process.serve)
    except Exception as error:
        process.exit_if_shortage(error)
        raise
    raise AssertionError("serve ends the process")


class Standalone(Host):
    """The host that owns the process: its signals, its PID file, its supervisor and its exit.

    `serve` is the main task of the trio run, and never returns. An error in a task that the server
    needs ends the process with a crash report, unless it is a lack of memory or descriptors.
    """

    may_crash = True

    def __init__(
        self,
        *,
        config: Config,
        supervisor: str,
        report_start: Callable[[str | None], None] | None,
        log_file: LogFile,
        log: Log,
    ) -> None:
        """A daemon gives `report_start` the reason for which it could not start, or else None."""
        self.file_tag = str(os.getpid())
        self.supervisor = supervisor
        self._config = config
        self._report_start = report_start
        self._log_file = log_file
        self._log = log
        self._pid_file = PidFile(config.pidfile or (DEFAULT_PID_FILE if report_start else ""), log)
        self._runtime: Runtime | None = None
        self._notifier: SupervisorNotifier
        self._reporter: CrashReporter
        self._collector = GarbageCollector()

    async def serve(self) -> NoReturn:
        """Run the server, and end the process."""
        self._notifier = notifier = SupervisorNotifier(self.supervisor)
        try:
            self._runtime = runtime = Runtime(config=self._config, host=self, log=self._log)
        except (ConfigError, StartupError) as error:
            self._exit(one_line(str(error)))
        self._install_signal_handlers(runtime)
        self._reporter = CrashReporter(
            runtime, self._log_file, before_exit=self._pid_file.remove_quietly
        )
        self._reporter.install()
        self._collector.take_over()
        self.state_changed()

        failure = None
        tasks: list[Task] = [notifier.keep_trying, partial(self._watch_for_stop, runtime)]
        if os.getpid() == 1:
            tasks.append(partial(reap_orphans, runtime.persistence.children))
        async with trio.open_nursery() as nursery:
            for task in tasks:
                nursery.start_soon(partial(runtime.guard.restarting, task), name=task)
            try:
                await self._run_and_announce(runtime)
            except StartupError as error:
                failure = one_line(str(error))
            except Exception as error:
                self.fault(error)
            nursery.cancel_scope.cancel()

        # The data is safe, so nothing may spoil the exit code any more.
        with contextlib.suppress(MemoryError):
            self._pid_file.remove()
            notifier.finish()
        self._exit(failure)

    async def _run_and_announce(self, runtime: Runtime) -> None:
        with unwrapped():
            async with trio.open_nursery() as nursery:
                await nursery.start(runtime.run)
                if runtime.is_ready:
                    self._notifier.ready()
                    if self._report_start:
                        self._report_start(None)

    async def _watch_for_stop(self, runtime: Runtime) -> None:
        try:
            await runtime.shutdown.state.wait_value(State.STOPPED)
        except trio.Cancelled:
            # If one of trio's own tasks fails, it cancels ours. This one is the first to end.
            if not runtime.shutdown.is_stopped:
                self._save_and_exit_if_ready()
            raise
        self._notifier.stopping()

    # Signals

    def _install_signal_handlers(self, runtime: Runtime) -> None:
        """Install the handlers for good. Call it from the trio thread, which must be the main one.

        These are plain handlers, not a `trio.open_signal_receiver`. A receiver is served between
        tasks, but a second Ctrl-C has to work in the middle of the final save, which never yields.
        """
        on_signal = partial(self._on_signal, runtime, trio.lowlevel.current_trio_token())
        signal.signal(signal.SIGTERM, on_signal)
        signal.signal(signal.SIGINT, on_signal)
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        # An inherited "ignore" would make the kernel reap children before we learn how they ended.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)

    def _on_signal(
        self, runtime: Runtime, token: trio.lowlevel.TrioToken, number: int, frame: FrameType | None
    ) -> None:
        """Schedule a shutdown. A Ctrl-C that follows another signal exits at once instead."""
        runtime.state.release_reserve()  # Even waking a task may need memory.
        shutdown, name = runtime.shutdown, signal.Signals(number).name
        if shutdown.signal and number == signal.SIGINT:
            try:
                self._log_from_handler("You insist... exiting now.")
                runtime.persistence.children.abandon()
                self._pid_file.remove()
            finally:
                os._exit(1)
        if runtime.state.loading:
            self._log_from_handler("Received shutdown signal during loading, scheduling shutdown.")
        else:
            self._log_from_handler(f"Received {name} scheduling shutdown...")
        shutdown.signal = name
        if number == signal.SIGTERM:
            self._notifier.stopping()
        token.run_sync_soon(shutdown.notice_signal)

    def _log_from_handler(self, message: str) -> None:
        # An exception here would come out in whatever code the signal has interrupted.
        with contextlib.suppress(MemoryError):
            self._log_file.write(f"{os.getpid()}:signal-handler ({int(time.time())}) {message}\n")

    # Called by the server

    def spawn(self, job: Job) -> Writer:
        return ForkedChild(job)

    def listening(self) -> None:
        # Not before the port is ours, or a failed second start would take the first one's file.
        self._pid_file.write()
        _log_banner(self._config, self._log, self._log_file)

    def progress(self, status: str | None) -> None:
        self._notifier.follow_progress(status)

    def heartbeat(self) -> None:
        self._collector.collect_if_due()

    def state_changed(self) -> None:
        self._log_file.role = "S" if self._config.replicaof else "M"

    def fault(self, error: Exception) -> NoReturn:
        self.exit_if_shortage(error)
        self._reporter.crash(error)

    def segfault(self) -> None:
        cause_segfault()

    # Exiting

    def exit_if_shortage(self, error: Exception) -> None:
        """A lack of memory or descriptors that reaches this far is no bug, and gets no report."""
        if shortage := describe_shortage(error):
            self._save_and_exit_if_ready()
            self._pid_file.remove_quietly()
            self._exit(shortage)

    def _save_and_exit_if_ready(self) -> None:
        """Save and exit without any task, for when trio itself has run out of memory."""
        if runtime := self._runtime:
            runtime.state.release_reserve()
            if runtime.is_ready:
                failure = _stop_without_trio(runtime)
                self._pid_file.remove_quietly()
                self._exit(failure)

    def _exit(self, failure: str | None) -> NoReturn:
        try:
            self._log.warning(failure or "Redis is now ready to exit, bye bye...")
            if self._report_start:
                self._report_start(failure)
            elif failure and self._config.logfile:
                os.write(2, f"{failure}\n".encode(errors="backslashreplace"))
        finally:
            # Freeing millions of keys one by one would take longer than saving them did.
            os._exit(1 if failure else 0)


def _stop_without_trio(runtime: Runtime) -> str | None:
    """Steps 1 to 3 of a stop. Returns the reason to exit with 1, if there is one."""
    shutdown = runtime.shutdown
    was_asked = shutdown.signal or shutdown.is_stopped
    with contextlib.suppress(RuntimeError):  # Waking the tasks fails, which comes after the save.
        shutdown.request({"now"})
    if not shutdown.is_stopped:
        return f"Out of memory, and unable to go on or to save. {shutdown.obstacle}"
    return None if was_asked else "Out of memory, and unable to go on. Stopped as by SHUTDOWN NOW."


def _with_syslog(log_file: LogFile, config: Config) -> Sink:
    if not config.syslog_enabled:
        return log_file
    facility = getattr(syslog, f"LOG_{config.syslog_facility.upper()}")
    syslog.openlog(one_line(config.syslog_ident), syslog.LOG_PID, facility)

    def write_to_both(level: Level, message: str) -> None:
        log_file(level, message)
        syslog.syslog(_SYSLOG_PRIORITIES[level], message)

    return write_to_both


def _log_greeting(log: Log) -> None:
    log.warning("oO0OoO0OoO0Oo Redis is starting oO0OoO0OoO0Oo")
    log.warning(
        f"Redis version={REDIS_VERSION}, redistrio={VERSION}, python={platform.python_version()},"
        f" pid={os.getpid()}, just started"
    )
    log.warning("Configuration loaded")


def _log_banner(config: Config, log: Log, log_file: LogFile) -> None:
    port = config.main_port
    if config.always_show_logo or (not config.logfile and os.isatty(1)):
        log_file.write(
            f"\n    redistrio {VERSION}, compatible with Redis {REDIS_VERSION}\n"
            f"    Running in standalone mode\n    Port: {port}\n    PID: {os.getpid()}\n\n"
        )
    else:
        log.notice(f"Running mode=standalone, port={port}.")
