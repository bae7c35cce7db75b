"""One history: random steps of a client, an operator and bad luck, all chosen by a seed."""

import contextlib
import gc
import math
import os
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

import trio
import trio.testing

from tests.simulation import internals
from tests.simulation.checker import RULES, Checker, describe_role
from tests.simulation.faults import PLACES, Fault
from tests.simulation.machine import Machine
from tests.simulation.network import HOST, Network
from tests.simulation.writes import Writes

_STEP_COUNTS = [10, 20, 30]
_DATABASES, _FEW_DATABASES = 4, 2
_RECOVERY_SECONDS = 150
"""How long a sound system may take to recover: more than twice the longest back-off."""

_STOP_FLAGS = {"save": 0.2, "nosave": 0.1, "now": 0.25, "force": 0.15, "safe": 0.15}
"""The chance of each."""
_FIXED = {"hz": 2, "busy-reply-threshold": 2}
_SETTINGS = {
    "appendonly": ["yes", "no"],
    "save": ["3600 1", "3600 1", "1 3", ""],
    "appendfsync": ["everysec", "always", "no"],
    "aof-use-rdb-preamble": ["yes", "no"],
    "aof-timestamp-enabled": ["no", "no", "yes"],
    "auto-aof-rewrite-min-size": ["64mb", "64mb", 300],
    "stop-writes-on-bgsave-error": ["yes", "no"],
    "repl-diskless-sync": ["yes", "no"],
    "repl-diskless-sync-delay": [0, 0, 0, 1],
    "repl-diskless-load": ["disabled", "swapdb", "on-empty-db"],
    "repl-backlog-size": ["1mb", "1mb", 100],
    "repl-timeout": [60, 60, 3],
    "replica-priority": [100, 100, 100, 50, 0],
    "replica-refuse-empty-master": ["no", "yes"],
    "shutdown-timeout": [1, 1, 1, 0],
    "shutdown-on-sigterm": ["default", "failover", "failover force", "safe", "save now"],
}
# Each step is the method of `History` with that name.
_WEIGHTS = {
    "write": 30,
    "wait_for_replicas": 6,
    "let_time_pass": 8,
    "stop": 6,
    "hand_over_and_stop": 4,
    "abort_stop": 1,
    "kill": 4,
    "lose_data": 1,
    "fail_over": 2,
    "choose_master": 1,
    "stall": 3,
    "cut": 2,
    "pause": 1,
    "save": 4,
    "change_setting": 5,
    "tamper": 1.5,
    "inject": 8,
    "repair": 4,
    "recover": 1,
}
# How some log lines begin, and the event as which each is noted and counted.
_LOG_EVENTS = {
    "Successful partial resynchronization": "partial resync",
    "MASTER <-> REPLICA sync: Finished with success": "full sync",
    "Background AOF rewrite finished successfully": "AOF rewritten",
    "Background saving terminated with success": "background save",
    "Waiting for replicas before shutting down": "stop waits for replicas",
    "Lagging replica": "stop leaves a replica behind",
    "Shutdown manually aborted": "aborted stop",
    "Writing initial AOF": "stop before the first AOF",
    "Slow script detected": "busy script",
    "== CRITICAL ==": "replica fails to apply",
}


class BrokenRuleError(Exception):
    """Ends a history. `Outcome.failure` says which rule."""


@dataclass
class Outcome:
    """What a history leaves: its steps, how often each event came, and the broken rule if any."""

    seed: int
    transcript: list = field(default_factory=list)
    counts: Counter = field(default_factory=Counter)
    failure: str = ""

    def __str__(self):
        return "\n".join([f"Seed {self.seed}", *self.transcript, self.failure or "All rules hold."])


def run_history(seed, *, with_logs=False):
    """Call it within `internals.patched`."""
    internals.make_repeatable(seed)
    outcome = Outcome(seed)
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(prefix="simulation-", dir=in_memory) as root,
        _garbage_collected_at_end(),
    ):
        clock = trio.testing.MockClock(autojump_threshold=0)
        trio.run(History(outcome, Path(root).resolve(), with_logs).run, clock=clock)
    return outcome


@contextlib.contextmanager
def _garbage_collected_at_end():
    """Collecting garbage only at the end of a history saves a third of its time."""
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)
        gc.enable()


class History:
    """Sets up one to three machines, takes random steps, and has the checker look after each.

    Any change to the order or number of draws from `random` changes what every seed stands for.
    """

    def __init__(self, outcome, root, with_logs):
        self.root = root
        self.random = Random(outcome.seed)
        self.network = Network(Random(self.random.getrandbits(32)))
        self.checker = Checker(self)
        self.machines = []
        self._outcome = outcome
        self._with_logs = with_logs
        self._writes = Writes(self.random)
        self._missed_replicaofs = {}
        """For each machine that was down at its REPLICAOF: its master's port, or None."""
        self._nursery = None
        self._is_over = False

    # The transcript

    def note(self, text, event=None):
        if not (self._is_over or self._outcome.failure):
            line = f"{trio.current_time():8.3f}  {text}"
            self._outcome.transcript.append(line.replace(f"{self.root}/", ""))
            if event:
                self.count(event)

    def count(self, event):
        self._outcome.counts[event] += 1

    def log(self, machine, line):
        if self._with_logs:
            self.note(f"    {machine.name}| {line}")
        for start, event in _LOG_EVENTS.items():
            if line.startswith(start):
                machine.note(f"({event})", event)

    def fail(self, rule, problem):
        """Record a failure. A server's task may call it, so only the next `_look` raises."""
        if not (self._is_over or self._outcome.failure):
            problem = problem.replace(f"{self.root}/", "")
            self._outcome.failure = f"Rule {rule} is broken ({RULES[rule]}): {problem}"

    # The course of a history

    async def run(self):
        async with trio.open_nursery() as self._nursery:
            self.network.nursery = self._nursery
            try:
                await self._set_up()
                await self._take_steps()
                await self._wind_up()
            except BrokenRuleError:
                pass
            finally:
                self._is_over = True
                self._nursery.cancel_scope.cancel()
        for machine in self.machines:
            machine.disconnect()

    async def _set_up(self):
        random = self.random
        shared = {name: random.choice(values) for name, values in _SETTINGS.items()}
        for port, name in enumerate("abc"[: random.choice([1, 2, 2, 2, 3])], 1):
            has_few = port > 1 and random.random() < 0.15
            settings = {"databases": _FEW_DATABASES if has_few else _DATABASES, **_FIXED, **shared}
            machine = Machine(name, port, self, settings, has_config_file=random.random() < 0.25)
            machine.configure_master(1 if port > 1 else None)
            self.machines.append(machine)
            self.network.machines[port] = machine
            self.checker.add(machine)
        self.note("; ".join(f"{name} {value!r}" for name, value in shared.items()))
        for machine in self.machines:
            source = "a config file" if machine.config_file else "flags"
            machine.note(
                f"port {machine.port}, {machine.settings['databases']} databases, {source}"
            )
            await self._start(machine, changes=2)
        if random.random() < 0.75:
            for replica in self.machines[1:]:
                await self._catch_up(self.machines[0], replica)

    async def _take_steps(self):
        # Each history stresses some kinds of step and goes without others, which reaches further
        # than an even mix does.
        weights = [weight * self.random.choice([0, 1, 1, 3]) for weight in _WEIGHTS.values()]
        weights[0] = _WEIGHTS["write"]
        for name in self.random.choices(
            list(_WEIGHTS), weights, k=self.random.choice(_STEP_COUNTS)
        ):
            for machine in self.machines:
                if not machine.is_up and self.random.random() < 0.5:
                    await self._start(machine)
            if ready := [machine for machine in self.machines if machine.is_ready]:
                masters = [machine for machine in ready if not machine.server.master_port]
                await getattr(self, name)(self.random.choice(ready), *masters[:1] or [None])
                await self._look()

    async def _wind_up(self):
        """Once all is repaired, the replicas catch up, and a stop works and loses nothing."""
        await self.recover()
        machine = self.random.choice(self.machines)
        if self.random.random() < 0.5:
            await self.kill(machine)
        else:
            await self._request_stop(machine, set(), may_write=False)
            await self._until(lambda: not machine.is_up, 3, f"{machine.name} to stop")
        await self._start(machine, never_slow=True)

    async def _look(self):
        """Let the servers do all that they can without time passing, then check them."""
        await trio.testing.wait_all_tasks_blocked()
        self.checker.look()
        if self._outcome.failure:
            raise BrokenRuleError

    async def _sleep(self, seconds):
        await trio.sleep(seconds)
        await self._look()

    async def _until(self, condition, rule, what):
        """Let time pass until `condition` holds. If it never does, `rule` is broken."""
        began = trio.current_time()
        while not condition():
            if (waited := trio.current_time() - began) > _RECOVERY_SECONDS:
                self.fail(rule, f"waited in vain for {what}")
            await self._sleep(0.1 + waited / 2)

    async def _call(self, machine, *request):
        if not machine.is_up:
            return None
        machine.note(" ".join(map(str, request)), request[0])
        reply = await machine.connection("operator").call(*request)
        if reply != "OK":
            machine.note(f"-> {str(reply)[:70]}")
        return reply

    def _is_any_stopping_or_failing_over(self):
        return any(
            machine.server.is_failing_over or self.checker.records[machine].stop_flags is not None
            for machine in self.machines
            if machine.is_up
        )

    # Steps. Each gets a random running machine, and the master, or None if that is down.

    async def write(self, machine, master):
        for _ in range(self.random.choice([1, 1, 2, 3])):
            await self._send_write(master if master and self.random.random() < 0.97 else machine)
            await self._look()

    async def _send_write(self, machine, *, is_slow=False):
        if machine.is_ready and not self.checker.records[machine].pending:
            write = self._writes.make(machine.settings["databases"], internals.now_ms(), is_slow)
            connection = machine.connection("writer")
            machine.note(str(write), "script with set_repl" if write.prologue else None)
            self.checker.on_write(machine, write, connection)
            connection.send(*write.requests())
            for _ in range(self.random.randrange(3)):
                await trio.lowlevel.checkpoint()

    async def wait_for_replicas(self, machine, master):
        if master and len(self.machines) > 1:
            version = self.checker.records[master].version
            wanted = self.random.randrange(1, len(self.machines))
            count = await self._call(master, "WAIT", wanted, self.random.choice([100, 1100]))
            await self._look()
            if isinstance(count, int):
                self.checker.check_confirmed(master, version, count, "WAIT")

    async def let_time_pass(self, machine, master):
        await self._sleep(self.random.choice([0.01, 0.1, 0.1, 0.6, 1.2, 1.2, 4]))

    async def stop(self, machine, master, extra_flags=()):
        random = self.random
        flags = {flag for flag, chance in _STOP_FLAGS.items() if random.random() < chance}
        flags = (flags - {"nosave"} if "save" in flags else flags) | set(extra_flags)
        if machine is master and random.random() < 0.5:
            await self.write(machine, master)
        await self._request_stop(machine, flags if random.random() < 0.7 else None)
        if random.random() < 0.7:  # As a supervisor does: a grace period, and then SIGKILL.
            with trio.move_on_after(2.5):
                await machine.stop_has_ended.wait()
            await self._look()
            if machine.is_up and random.random() < 0.8:
                await self.kill(machine)

    async def hand_over_and_stop(self, machine, master):
        if self.random.random() < 0.25:
            await self.stall(machine, master)
        await self.stop(master or machine, master, ["failover"])

    async def _request_stop(self, machine, flags, *, may_write=True):
        """Send SHUTDOWN with `flags`, or SIGTERM if they are None. A write may come just before."""
        if flags is not None and machine.is_up:
            await machine.connection("operator").call("TIME")  # A pause may hold all commands.
        await self._look()
        if not machine.is_up or machine.server.is_closing:
            return
        machine.stop_has_ended = trio.Event()
        if may_write and self.random.random() < 0.3 and not machine.server.master_port:
            await self._send_write(machine, is_slow=self.random.random() < 0.25)
        if not machine.is_up:
            return
        if flags is None:
            machine.note("SIGTERM", "SIGTERM")
            self.checker.on_stop_request(machine, set(machine.server.config.shutdown_on_sigterm))
            machine.server.signal("SIGTERM")
        else:
            words = ["SHUTDOWN", *sorted(map(str.upper, flags))]
            machine.note(" ".join(words), "SHUTDOWN")
            self.checker.on_stop_request(machine, flags)
            machine.disconnect("stop")
            machine.connection("stop").send(words)
        await self._look()

    async def abort_stop(self, machine, master):
        machine = master or machine
        await self._request_stop(machine, {"failover"} if self.random.random() < 0.5 else set())
        await self._sleep(self.random.choice([0, 0.002, 0.05, 0.3]))
        await self._call(machine, "SHUTDOWN", "ABORT")

    async def kill(self, machine, master=None):
        if machine.is_up:
            machine.note("SIGKILL", "kill")
            machine.kill()
        await self._look()

    async def lose_data(self, machine, master):
        """The master comes back empty, as it does if its files were in its container."""
        if not master or self._is_any_stopping_or_failing_over():
            return
        await self.kill(master)
        await master.ended.wait()
        master.note("its data files are lost", "lost data files")
        shutil.rmtree(master.folder / "appendonlydir", ignore_errors=True)
        (master.folder / "dump.rdb").unlink(missing_ok=True)
        self.checker.on_lost_data(master)
        await self._start(master)
        await self._sleep(self.random.choice([0, 2, 2]))

    async def _start(self, machine, *, changes=None, never_slow=False):
        """Start it with so many `changes` of settings. A slow start may be stopped or killed."""
        random, settings = self.random, machine.settings
        await machine.ended.wait()
        await self._look()
        edits = dict(self._draw_setting() for _ in range(changes or random.choice([0, 0, 1])))
        if machine.server and random.random() < 0.3:  # The operator has kept what was set live.
            config = machine.server.config
            edits["appendonly"] = "yes" if config.appendonly else "no"
        settings |= edits
        is_slow = not never_slow and machine.server and random.random() < 0.1
        settings["key-load-delay"] = 50_000 if is_slow else 0
        needs_replicaof = self._configure_role(machine)
        words = "".join(f" --{name} {value!r}" for name, value in edits.items())
        machine.note(f"start{words}", "start")
        self.checker.replicaof_is_under_way = needs_replicaof
        machine.start(self._nursery)
        await self._look()
        if machine.is_up and not machine.is_ready and random.random() < 0.7:
            self.count("stop or kill while loading")
            await (self.kill(machine) if random.random() < 0.5 else self.stop(machine, None))
        await self._until(lambda: machine.is_ready or not machine.is_up, 5, "a start")
        if machine.is_ready and machine in self._missed_replicaofs:
            port = self._missed_replicaofs.pop(machine)
            if needs_replicaof:
                await self._send_replicaof(machine, port)
        self.checker.replicaof_is_under_way = False
        record = self.checker.records[machine]
        if machine.has_refused_to_start and record.is_tampered_with:
            machine.note("the operator removes the damaged AOF")
            shutil.rmtree(machine.folder / "appendonlydir", ignore_errors=True)

    def _configure_role(self, machine):
        """Before a start, put a role that the operator chose into the configuration.

        A role from a handover is left out, since the server has to remember that by itself.
        Returns whether REPLICAOF is needed after the start. It is if the configuration already
        names the new master: only a change of `replicaof` overrules a role file.
        """
        record = self.checker.records[machine]
        if machine in self._missed_replicaofs:
            record.master_port, record.is_role_from_handover = (
                self._missed_replicaofs[machine],
                False,
            )
        elif record.is_role_from_handover or not record.is_role_known:
            return False
        if is_new := machine.configured_master != record.master_port:
            machine.note(f"is configured as {describe_role(record.master_port)}")
            machine.configure_master(record.master_port)
        if machine in self._missed_replicaofs:
            record.is_role_known = is_new
        return machine in self._missed_replicaofs and not is_new

    async def fail_over(self, machine, master):
        if not master or machine is master or self._is_any_stopping_or_failing_over():
            return
        options = self.random.choice([[], ["TO", HOST, machine.port]])
        if options and self.random.random() < 0.2:
            options.append("FORCE")
        self.checker.failover_is_forced = "FORCE" in options
        await self._call(master, "FAILOVER", *options, "TIMEOUT", 500)
        await self._sleep(self.random.choice([0, 0.2]))

    async def choose_master(self, machine, master=None):
        """Make `machine` the master by REPLICAOF, once no stop or failover is under way."""
        await self._let_stops_and_failovers_end()
        self.checker.replicaof_is_under_way = True
        for each in self.random.sample(self.machines, len(self.machines)):
            await self._send_replicaof(each, None if each is machine else machine.port)
        self.checker.replicaof_is_under_way = False

    async def _let_stops_and_failovers_end(self):
        """End all stalls, and wait until no stop or failover is under way."""
        if self.network.stalls:
            self.note("all links flow")
        self.network.resume()
        await self._look()
        for machine in self.machines:
            if machine.is_up and machine.server.is_failing_over:
                for each in self.machines:  # A failover waits for its target for ever.
                    if not each.is_up:
                        await self._start(each, never_slow=True)
        await self._until(
            lambda: not self._is_any_stopping_or_failing_over(), 6, "a stop or a failover to end"
        )

    async def _send_replicaof(self, machine, port):
        """Repeat it until it is taken. With no `port`, it is REPLICAOF NO ONE."""
        for _ in range(20):
            reply = await self._call(
                machine, "REPLICAOF", *((HOST, port) if port else ("NO", "ONE"))
            )
            record = self.checker.records[machine]
            record.awaits_first_sync = True
            await self._look()
            if not machine.is_up:
                self._missed_replicaofs[machine] = port
                return
            if str(reply).startswith("OK"):
                record.is_role_from_handover &= reply != "OK"
                return
            await self._sleep(0.2)
            machine.faults.armed = None
        self.fail(6, f"{machine.name} does not take REPLICAOF")

    async def stall(self, machine, master):
        for other in self.machines:
            for sender, receiver in self.random.choice(
                [[(machine, other)], [(other, machine)], [(machine, other), (other, machine)]]
            ):
                if sender is not receiver:
                    self.note(f"nothing gets from {sender.name} to {receiver.name}", "stall")
                    self.network.stalls.add((sender, receiver))

    async def cut(self, machine, master):
        machine.note("its links are cut", "cut")
        self.network.cut(machine)

    async def pause(self, machine, master):
        scope = self.random.choice(["WRITE", "ALL"])
        await self._call(machine, "CLIENT", "PAUSE", self.random.choice([100, 1500]), scope)

    async def save(self, machine, master):
        command = self.random.choice(["SAVE", "BGSAVE", "BGREWRITEAOF", "BGREWRITEAOF"])
        index = len(self.checker.records[machine].held) - 1
        reply = await self._call(machine, command)
        if command == "SAVE" and reply == "OK":
            self.checker.on_save(machine, index)
        elif command == "BGSAVE" and self.random.random() < 0.2:
            await self._call(machine, "BGSAVE", "CANCEL")

    def _draw_setting(self):
        name = self.random.choice([*_SETTINGS, *["appendonly"] * 10, *["save"] * 3])
        return name, self.random.choice(_SETTINGS[name])

    async def change_setting(self, machine, master):
        name, value = self._draw_setting()
        if name == "appendonly":
            value = "no" if machine.server.config.appendonly else "yes"
        if self.checker.records[machine].stop_flags is None:
            await self._call(machine, "CONFIG", "SET", name, value)

    async def tamper(self, machine, master):
        """Remove, replace or cut a file of the AOF under the running server."""
        parts = sorted(machine.folder.glob("appendonlydir/appendonly.aof.*"))
        parts = [part for part in parts if part.suffix in (".rdb", ".aof", ".manifest")]
        if not (parts and machine.server.has_first_aof) or machine.server.is_closing:
            return
        part, how = self.random.choice(parts), self.random.choice(["removed", "replaced", "cut"])
        content = part.read_bytes()
        if how != "cut":
            part.unlink()
        if how != "removed":
            part.write_bytes(content[: self.random.choice([0, len(content) // 2])])
        machine.note(f"{part.name} is {how}", "tampering")
        self.checker.records[machine].is_tampered_with = True
        if self.random.random() < 0.6:
            await self.write(machine, master)
            await self.stop(machine, master)

    async def inject(self, machine, master):
        """Arm a fault, and mostly take a step at once that may run into it."""
        random = self.random
        place = random.choice([*PLACES, "disk", "disk", "disk"])
        fault = Fault(place, random.choice(PLACES[place]), random.choice([0, 0, 0, 1, 2]))
        if place == "disk":
            fault.skips = random.randrange(12)
        if place.startswith(("disk", "save", "fork")) and fault.error != "SIGKILL":
            fault.strikes = random.choice([1, 1, math.inf])
        is_in_a_write = place.startswith(("handler", "journal", "receive"))
        if is_in_a_write and master and random.random() < 0.5:
            machine = master
        machine.note(f"next fault: {fault}")
        machine.faults.armed = fault
        machine.server.let_handlers_fail()
        if random.random() < 0.7:
            steps = [self.write] if is_in_a_write else [self.write, self.save, self.stop]
            await random.choice(steps)(machine, master)
        if is_in_a_write and machine.is_ready and random.random() < 0.5:
            await self.write(machine, master)
            await random.choice([self.kill, self.stop])(machine, master)

    async def repair(self, machine=None, master=None):
        if self.network.stalls or any(each.faults.armed for each in self.machines):
            self.note("all links flow, and no fault is to come")
        self.network.resume()
        for each in self.machines:
            each.faults.armed = None

    async def recover(self, machine=None, master=None):
        """With everything repaired, there is one master and its replicas become its equals."""
        self.note("the operator puts things in order")
        await self.repair()
        await self._let_stops_and_failovers_end()
        for each in self.machines:
            for _ in range(3):
                if not each.is_up:
                    await self._start(each, never_slow=True)
            if not each.is_up:
                self.fail(5, f"{each.name} does not start")
            elif each.server.info("persistence")["rdb_last_bgsave_status"] != "ok":
                await self._call(each, "BGSAVE", "SCHEDULE")
        await self._let_stops_and_failovers_end()
        master = next((each for each in self.machines if not each.server.master_port), None)
        if not master:
            self.count("no master is left")
        most = max(each.settings["databases"] for each in self.machines)
        able = [each for each in self.machines if each.settings["databases"] == most]
        if not master or any(
            each.server.master_port != master.port for each in self.machines if each is not master
        ):
            await self.choose_master(master := master or self.random.choice(able))
        for replica in able:
            if replica is not master:
                await self._catch_up(master, replica)
        await self._until(
            lambda: all(
                m.server.trusts_its_aof for m in self.machines if m.server.config.appendonly
            ),
            1,
            "every AOF to be repaired",
        )

    async def _catch_up(self, master, replica):
        def is_level():
            return replica.server.position == master.server.position

        def is_refusing():
            return "master_link_refused" in replica.server.info("replication")

        what = f"{replica.name} to catch up"
        await self._until(lambda: is_level() or is_refusing(), 1, what)
        if not is_level():
            await self._send_replicaof(replica, master.port)
            await self._until(is_level, 1, what)
