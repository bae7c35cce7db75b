"""Injected errors, and the stand-ins for a server's disk and its forked child."""

import errno
import math
import os
from dataclasses import dataclass

import trio
from greenlet import getcurrent, greenlet

from tests.simulation.internals import Disk, Exit, NoThreadError, SaveError, never_block


class InjectedBugError(Exception):
    """Stands for a mistake in the server's code."""


def is_injected_bug(error):
    return BaseExceptionGroup("", [error]).split(InjectedBugError)[1] is None


ERRORS = {
    "ENOSPC": lambda: OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
    "EIO": lambda: OSError(errno.EIO, os.strerror(errno.EIO)),
    "EMFILE": lambda: OSError(errno.EMFILE, os.strerror(errno.EMFILE)),
    "EAGAIN": lambda: OSError(errno.EAGAIN, os.strerror(errno.EAGAIN)),
    "no thread": lambda: NoThreadError(errno.EAGAIN, "can't start new thread"),
    "MemoryError": MemoryError,
    "a bug": InjectedBugError,
}

PLACES = {
    "disk": ["ENOSPC", "EIO", "SIGKILL"],
    "disk write": ["ENOSPC", "MemoryError"],
    "disk sync": ["EIO"],
    "disk open": ["EMFILE"],
    "handler before": ["MemoryError", "a bug"],
    "handler amid": ["MemoryError", "a bug"],
    "handler after": ["MemoryError", "a bug"],
    "journal": ["MemoryError", "a bug"],
    "receive": ["MemoryError"],
    "save": ["MemoryError", "a bug"],
    "thread": ["no thread"],
    "fork": ["EAGAIN", "MemoryError"],
}
"""What can go wrong where. A fault at `disk` strikes any of its operations. `handler amid` is just
after a command has changed a key, and `receive` is while a request is read."""


@dataclass
class Fault:
    """One of `ERRORS`, or SIGKILL, waiting at one of `PLACES`."""

    place: str
    error: str
    skips: int
    """How many passes through the place succeed before it strikes."""
    strikes: float = 1
    """How many passes then fail. Infinite if it lasts until it is repaired."""

    def __str__(self):
        lasts = " and from then on" if self.strikes == math.inf else ""
        return f"{self.error} at '{self.place}', pass {self.skips + 1}{lasts}"


class Faults:
    """Holds the one fault that is armed on a machine, if any."""

    def __init__(self, machine):
        self.armed = None
        self.struck = 0
        """How many errors have been raised so far."""
        self._machine = machine

    def reach(self, place):
        """The server is passing through `place`. Raise the armed error if it is due there."""
        fault, machine = self.armed, self._machine
        if not (fault and place.startswith(fault.place) and machine.is_up):
            return
        fault.skips -= 1
        if fault.skips >= 0:
            return
        if fault.skips == -1:
            machine.note(f"{fault.error} strikes at '{place}'", f"{fault.error} at {fault.place}")
        fault.strikes -= 1
        if not fault.strikes:
            self.armed = None
        if fault.error == "SIGKILL":
            machine.kill(is_midway=True)
            return
        self.struck += 1
        machine.checker.on_fault(machine, place)
        raise ERRORS[fault.error]()


class SimulatedDisk(Disk):
    """Real files. There are no power cuts here, so a sync has nothing to do but fail."""

    def __init__(self, faults):
        super().__init__()
        self._reach = faults.reach

    def create(self, *args, **options):
        self._reach("disk open")
        return super().create(*args, **options)

    def open_at_end(self, *args, **options):
        self._reach("disk open")
        return super().open_at_end(*args, **options)

    def write(self, descriptor, data):
        super().write(descriptor, data[: len(data) // 2])
        self._reach("disk write")
        super().write(descriptor, data[len(data) // 2 :])

    def sync(self, descriptor):
        self._reach("disk sync")

    def rename(self, *args, **options):
        self._reach("disk rename")
        super().rename(*args, **options)

    def remove(self, *args, **options):
        self._reach("disk remove")
        super().remove(*args, **options)

    def truncate(self, *args, **options):
        self._reach("disk truncate")
        super().truncate(*args, **options)


class SimulatedChild:
    """Writes its copy of the data in a greenlet, a little at a time, as virtual time passes."""

    fork_usec = None

    def __init__(self, job, tag, seconds):
        self.pid, self.tag = os.getpid(), tag
        self._job = job
        self._seconds = seconds
        self._exit = Exit(on_purpose=True)
        self._writer = greenlet(self._write)
        self._scope = trio.CancelScope()
        job.detach()
        never_block(job)

    def progress(self):
        return self._job.keys_written, 0

    def kill(self):
        self._scope.cancel()
        if self._writer:
            self._writer.parent = getcurrent()
            self._writer.throw()

    async def wait(self):
        try:
            with self._scope:
                while not self._writer.dead:
                    await trio.sleep(self._seconds)
                    await trio.lowlevel.checkpoint_if_cancelled()
                    self._writer.parent = getcurrent()
                    self._writer.switch()
        finally:
            self.kill()
        return self._exit

    def _write(self):
        try:
            self._job.write(self.tag, lambda seconds: self._writer.parent.switch())
            self._exit = Exit()
        except Exception as error:
            self._exit = Exit(error=str(error) if isinstance(error, SaveError) else repr(error))
