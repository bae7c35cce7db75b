"""A server that has the process to itself."""

import contextlib
import os
import platform
import sys
import syslog
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NoReturn

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.log import Level, Log, Sink, one_line
from redistrio.persistence.folder import why_unsaveable
from redistrio.process.crash.native import cause_segfault
from redistrio.process.crash.report import CrashReporter
from redistrio.process.daemon import DEFAULT_PID_FILE, PidFile, daemonize
from redistrio.process.descriptors import fit_maxclients
from redistrio.process.forking import ForkedChild
from redistrio.process.garbage import Collector
from redistrio.process.signals import handle_signals
from redistrio.process.supervisors import Notifier, find_supervisor, reap_orphans
from redistrio.server.errors import StartupError
from redistrio.server.logfile import LogFile
from redistrio.server.runtime import Runtime
from redistrio.system.shortages import describe_shortage
from redistrio.tasks import restart_after_memory_errors
from redistrio.version import REDIS_VERSION, VERSION

_SYSLOG_PRIORITIES = (syslog.LOG_DEBUG, syslog.LOG_INFO, syslog.LOG_NOTICE, syslog.LOG_WARNING)


def run_standalone(config: Config) -> NoReturn:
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
    last_resorts: list[Callable[[], None]] = []
    try:
        log_file.keep_open()
        _log_greeting(log)
        log_file.role = "M"
        fit_maxclients(config, log)
        trio.run(_serve, config, log, log_file, supervisor, report_start, last_resorts)
    except Exception as error:
        if shortage := describe_shortage(error):
            for last_resort in last_resorts:
                last_resort()
            _exit(config, log, report_start, shortage)
        raise
    raise AssertionError("_serve ends the process")


async def _serve(
    config: Config,
    log: Log,
    log_file: LogFile,
    supervisor: str,
    report_start: Callable[[str | None], None] | None,
    last_resorts: list[Callable[[], None]],
) -> None:
    pid_file = PidFile(config.pidfile or (DEFAULT_PID_FILE if report_start else ""), log)
    notifier = Notifier(supervisor)
    try:
        runtime = Runtime(
            config, log, spawn=ForkedChild, file_tag=str(os.getpid()), segfault=cause_segfault
        )
    except (ConfigError, StartupError) as error:
        _exit(config, log, report_start, one_line(str(error)))
    handle_signals(runtime, log_file, notifier, before_exit=pid_file.remove)
    reporter = CrashReporter(runtime, log_file, before_exit=pid_file.remove_quietly)

    def on_listening() -> None:
        # Not before the port is ours, or a failed second start would take the first one's file.
        pid_file.write()
        _log_banner(config, log, log_file)

    def follow_role() -> None:
        log_file.role = "S" if config.replicaof else "M"

    async def announce() -> None:
        await runtime.ready.wait()
        notifier.ready()
        if report_start:
            report_start(None)

    async def announce_stop() -> None:
        await runtime.shutdown.decided.wait()
        notifier.stopping()

    def on_fault(error: Exception) -> NoReturn:
        if shortage := describe_shortage(error):
            save_and_exit_if_ready()
            if not runtime.ready.is_set():
                pid_file.remove_quietly()
                _exit(config, log, report_start, shortage)
        reporter.crash(error)

    def save_and_exit_if_ready() -> None:
        """For when trio itself has run out of memory, so that no task can go on."""
        runtime.engine.gates.release_reserve()
        if runtime.ready.is_set():
            failure = _stop_without_trio(runtime)
            pid_file.remove_quietly()
            _exit(config, log, None, failure)

    async def watch_trio() -> None:
        """If one of trio's own tasks fails, it cancels ours. This one is the first to end."""
        try:
            await trio.sleep_forever()
        finally:
            if not runtime.shutdown.decided.is_set():
                save_and_exit_if_ready()

    last_resorts.append(save_and_exit_if_ready)
    runtime.on_listening, runtime.on_fault = on_listening, on_fault
    runtime.info.supervisor = supervisor
    runtime.replication.role.on_change.append(follow_role)
    follow_role()
    runtime.durability.progress.listeners.append(notifier.follow_progress)
    runtime.engine.heartbeats.append(Collector().collect_if_due)

    failure = None
    tasks: list[Callable[[], Awaitable[None]]] = [
        announce,
        announce_stop,
        notifier.keep_trying,
        watch_trio,
    ]
    if os.getpid() == 1:
        tasks.append(partial(reap_orphans, runtime.durability.writers))
    async with trio.open_nursery() as nursery:
        for task in tasks:
            on_error = runtime.switchboard.report_memory_error
            nursery.start_soon(restart_after_memory_errors, task, on_error, name=task)
        try:
            await runtime.run()
        except StartupError as error:
            failure = one_line(str(error))
        except Exception as error:
            on_fault(error)
        nursery.cancel_scope.cancel()

    # The data is safe, so nothing may spoil the exit code any more.
    with contextlib.suppress(MemoryError):
        pid_file.remove()
        notifier.finish()
    _exit(config, log, report_start, failure)


def _stop_without_trio(runtime: Runtime) -> str | None:
    """Steps 1 to 3 of a stop. Returns the reason to exit with 1, if there is one."""
    shutdown = runtime.shutdown
    was_asked = shutdown.signal or shutdown.decided.is_set()
    try:
        is_saved = shutdown.request({"now"})
    except RuntimeError:  # Waking the tasks has failed, which comes after the save.
        is_saved = runtime.engine.gates.stopped
    if not is_saved:
        return f"Out of memory, and unable to go on or to save. {shutdown.obstacle}"
    return (
        None if was_asked else "Out of memory, and unable to go on. Stopped as SHUTDOWN NOW does."
    )


def _exit(
    config: Config, log: Log, report_start: Callable[[str | None], None] | None, failure: str | None
) -> NoReturn:
    try:
        log.warning(failure or "Redis is now ready to exit, bye bye...")
        if report_start:
            report_start(failure)
        elif failure and config.logfile:
            os.write(2, f"{failure}\n".encode(errors="backslashreplace"))
    finally:
        # Freeing millions of keys one by one would take longer than saving them did.
        os._exit(1 if failure else 0)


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
