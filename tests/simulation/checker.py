"""The six rules, held against a record of what was acknowledged.

Each write that a master runs makes a new `Version` of the data out of the one before. A server's
memory must always equal some version, and a start must find one that the way the server ended
allows. The checker looks at all servers after each step, and whenever one starts or ends.

The server's word raises what a start must find: an exit with 0, a refused stop, a save that has
succeeded, or an AOF that reports no trouble. Each of those calls `_mark_saved` or `on_save`, and
`on_ready` holds the next start to it.
"""

import re
from dataclasses import dataclass, field

from hiredis import ReplyError

from tests.simulation import model
from tests.simulation.internals import now_ms
from tests.simulation.writes import Write

RULES = {
    1: "What is acknowledged is recorded",
    2: "An acknowledgement means applied",
    3: "Exit 0 means that the next start finds the data",
    4: "A stop that is refused has still saved all that it could",
    5: "A start destroys nothing",
    6: "A handover outlasts restarts, and never leaves two masters",
}

_REFUSALS = ("READONLY", "MISCONF", "NOREPLICAS", "LOADING", "EXECABORT", "MASTERDOWN", "OOM")
_IN_SYNC = re.compile(r"(\d+) of \d+ replicas are in sync when shutting down").match
_IS_DATA_FILE = re.compile(r"/(dump\.rdb|appendonlydir/appendonly\.aof\.\d+\.\w+\.\w+)$").search


class Version:
    """The data after one write. Its `lineage` is all the versions that led to it, and itself."""

    def __init__(self, number, data, parent):
        self.number, self.data = number, data
        self.lineage = (*parent.lineage, self) if parent else (self,)
        self.holders = set()
        """The machines that have been seen to hold it."""

    def equals(self, data):
        return self.data == data or model.alive(self.data, now_ms()) == model.alive(data, now_ms())

    def __str__(self):
        return f"#{self.number}"


@dataclass
class Pending:
    """A write that has been sent, and not answered."""

    write: Write
    connection: object
    sent_at: int
    faults_before: int
    had_aof: bool
    has_run: bool = False
    killed_replicas: list = field(default_factory=list)
    """The records of replicas that were killed meanwhile, which may already have saved it."""


@dataclass
class Record:
    """What is known of one machine."""

    held: list
    """The versions that its server has held since it started, the present one last."""
    saved: int = 0
    """Its files hold `held[saved]` or a later one."""
    promise: tuple = (5, "it has never run")
    """The number of the rule that requires `saved`, and the reason, for the failure's message."""
    maybe_saved: dict = field(default_factory=dict)
    """Versions that it was never seen to hold, but which may be in its files: its master's, and
    the results of unanswered writes. The keys of the dict are an ordered set."""
    left_in_aof: list = field(default_factory=list)
    """Versions that may be in an AOF which a start was told to ignore."""
    expects_aof: bool = False
    """It was started with `appendonly yes`."""
    owes_rdb: bool = False
    """It has stopped, or refused to, in a way that must have left an RDB file."""
    saving: int = 0
    """What `saved` becomes if the running BGSAVE succeeds."""
    pending: Pending | None = None
    was_busy: bool = False
    """A script was running when it last wrote to its log, as it does when it stops."""
    faults_seen: int = 0
    """How many injected errors had struck it at the latest check."""
    had_first_aof: bool = False
    """At the latest check, its AOF was on and the first rewrite had ended."""
    flags_sent: set | None = None
    """Those of the latest SHUTDOWN or signal, which the server may not have acted on yet."""
    stop_flags: set | None = None
    """Those of the stop that is in progress. None if there is no such stop."""
    replicas_in_sync: int | None = None
    """What its log says as it stops. None if it has no replicas."""
    master_port: int | None = None
    is_role_known: bool = False
    """The next start must follow `master_port`. Amid a handover, either role is right."""
    is_role_from_handover: bool = False
    awaits_first_sync: bool = False
    """It has been given a master, whose data it has not taken yet."""
    came_back_empty: bool = False
    """It has started with no data, and has had none since."""
    may_be_damaged: bool = False
    """As a replica, it may have applied only a part of a write."""
    is_tampered_with: bool = False
    """A file of its AOF was damaged from outside, and no stop has had to repair that yet."""
    files_at_start: dict = field(default_factory=dict)

    @property
    def version(self):
        return self.held[-1]


class Checker:
    """Keeps a `Record` for each machine, and reports the first broken rule to the history.

    `Machine` and `History` call the `on_` methods as things happen.
    """

    def __init__(self, history):
        self.records = {}
        self.versions = [Version(0, {}, None)]
        self.replicaof_is_under_way = False
        """Roles are changing by REPLICAOF, for which nothing is promised."""
        self.failover_is_forced = False
        """FAILOVER FORCE may promote a replica that lacks writes."""
        self._latest_of_master = self.versions[0]
        self._latest_writer = None
        self._history = history
        self._count = history.count
        self._fail = history.fail

    def add(self, machine):
        self.records[machine] = Record([self.versions[0]])

    def look(self):
        """Check every server. Writes come first, since replicas may already hold their results."""
        for machine, record in self.records.items():
            if record.pending and not (machine.is_ready and machine.server.is_busy):
                self._follow_write(machine, record)
        ready = [(each, record) for each, record in self.records.items() if each.is_ready]
        for machine, record in ready:
            if not self._is_amid_script(machine):
                self._check_memory(machine, record)
        for machine, record in ready:
            self._follow_role(machine, record)
            self._follow_files(machine, record)
        masters = [machine for machine, record in ready if not record.master_port]
        if len(masters) > 1 and not self.replicaof_is_under_way:
            self._fail(6, f"{masters[0].name} and {masters[1].name} are both masters")
        elif masters:
            self._latest_of_master = self.records[masters[0]].version
            for machine, _ in ready:
                if machine not in masters and machine.server.position == masters[0].server.position:
                    self._check_caught_up(masters[0], machine)

    def _is_amid_script(self, machine):
        """Whether memory may hold half a script, and so equals no version."""
        record, server = self.records[machine], machine.server
        return server.is_busy or (server.is_closing and record.was_busy)

    def _new_version(self, data, parent):
        self.versions.append(version := Version(len(self.versions), data, parent))
        return version

    def _hold(self, machine, version):
        record = self.records[machine]
        version.holders.add(machine)
        if version is not record.version:
            record.held.append(version)

    def _hold_as_master(self, machine, data):
        self._latest_of_master = self._new_version(data, self.records[machine].version)
        self._latest_writer = machine
        self._hold(machine, self._latest_of_master)

    # Writes

    def on_write(self, machine, write, connection):
        has_aof = machine.server.has_first_aof
        record = self.records[machine]
        record.pending = Pending(write, connection, now_ms(), machine.faults.struck, has_aof)

    def _follow_write(self, machine, record):
        pending, count = record.pending, len(record.pending.write.requests())
        replies = pending.connection.take(count)
        was_struck = machine.faults.struck > pending.faults_before
        if replies is None:
            if not pending.has_run and machine.is_ready:
                self._resolve_unanswered(machine, record, may_be_partial=was_struck)
            return
        reply = replies[-1] if len(replies) == count else ReplyError("no reply")
        errors = [each for each in _flat(reply) if isinstance(each, ReplyError)]
        is_refusal = isinstance(reply, ReplyError) and str(reply).startswith(_REFUSALS)
        if is_refusal and not was_struck:
            machine.note(f"refused: {str(reply)[:50]}", f"write refused {str(reply).split()[0]}")
        elif len(replies) < count or (errors and was_struck):
            if not pending.has_run:
                self._resolve_unanswered(machine, record, may_be_partial=was_struck)
            machine.note(f"{str(errors[0])[:50]}; holds {record.version}", "write left in doubt")
        else:
            self._acknowledge(machine, record, was_struck)
        for replica in pending.killed_replicas:
            replica.maybe_saved[record.version] = None
        record.pending = None

    def _outcomes(self, record):
        """The possible results of the pending write, each as `model.outcomes` gives it.

        There are several if keys expired since it was sent, as it may have run before or after.
        """
        pending, data, now = record.pending, record.version.data, now_ms()
        expiries = {expiry for _, expiry in data.values() if expiry}
        moments = sorted({pending.sent_at, now, *(each + 1 for each in expiries)})
        return [
            model.outcomes(data, pending.write, moment)
            for moment in moments
            if pending.sent_at <= moment <= now
        ]

    def _acknowledge(self, machine, record, was_struck):
        pending = record.pending
        if not pending.has_run:
            results = [states[-1] for states in self._outcomes(record)]
            memory = model.alive(machine.server.data(), now_ms()) if len(results) > 1 else None
            data = next((d for d in results if model.alive(d, now_ms()) == memory), results[0])
            self._hold_as_master(machine, data)
        record.came_back_empty = record.was_busy = False
        machine.note(f"acknowledged, {record.version}", f"{pending.write.form} acknowledged")
        config, is_prompt = machine.server.config, pending.sent_at == now_ms()
        # The one write that meets a failure is answered all the same, except under `always`.
        is_excused = record.is_tampered_with or (was_struck and config.appendfsync != "always")
        if pending.had_aof and config.appendonly and is_prompt and not is_excused:
            self._mark_saved(record, 1, "it acknowledged a write with the AOF on")

    def _resolve_unanswered(self, machine, record, *, may_be_partial):
        """Find out from memory whether a write without a proper reply has run.

        After an injected error it may have run in part. If the server has gone, the next start
        may find either result.
        """
        pending, before = record.pending, record.version
        if not machine.is_ready or self._is_amid_script(machine):
            for states in self._outcomes(record):
                record.maybe_saved[self._new_version(states[-1], before)] = None
            if may_be_partial:
                record.maybe_saved[self._new_version(machine.server.data(), before)] = None
            return
        memory = model.alive(machine.server.data(), now_ms())
        if before.equals(memory):
            return
        results = [model.alive(states[-1], now_ms()) for states in self._outcomes(record)]
        changed = _differences(model.alive(before.data, now_ms()), memory)
        if memory in results or (may_be_partial and all(map(pending.write.may_touch, changed))):
            pending.has_run, record.came_back_empty = True, False
            self._hold_as_master(machine, memory)
            self._count("write seen to have run unanswered")

    # Memory

    def _check_memory(self, machine, record):
        memory, before = machine.server.data(), record.version
        if before.equals(memory):
            return
        record.came_back_empty = False
        if not (record.master_port or machine.server.master_port):
            self._fail(1, f"master {machine.name} should hold {before}: {_compare(before, memory)}")
        version = self._identify(memory, before)
        if not version:
            if not (record.may_be_damaged or self._has_few_databases(machine)):
                nearest = self._latest_of_master
                self._fail(
                    1,
                    f"replica {machine.name} holds data that no master ever had."
                    f" Against {nearest}: {_compare(nearest, memory)}",
                )
            version = self._new_version(memory, None)
            self._count("replica with a part of a write")
        self._hold(machine, version)
        machine.note(f"holds {version}")
        if before not in version.lineage:
            self._check_replacement(machine, record, before)

    def _identify(self, memory, before):
        """The version that `memory` equals, or None.

        Several can be equal, as after FLUSHALL. The first from `before` on claims the least.
        """
        later = (each for each in self.versions[before.number :] if before in each.lineage)
        return next((each for each in (*later, *self.versions) if each.equals(memory)), None)

    def _has_few_databases(self, machine):
        return machine.settings["databases"] < max(m.settings["databases"] for m in self.records)

    def _check_replacement(self, machine, record, before):
        """A replica has given up data for its master's. Did that master come back empty?"""
        master = machine.network.machines.get(machine.server.master_port)
        had_keys = model.alive(before.data, now_ms()).keys() - {model.LIBRARIES}
        if record.awaits_first_sync or not (
            had_keys and master and self.records[master].came_back_empty
        ):
            return
        config, problem = machine.server.config, f"{master.name} came back empty"
        self._count("check: replica of an empty master")
        if config.replica_refuse_empty_master:
            self._fail(5, f"{problem}, and wiped {machine.name}, which was set to refuse that")
        elif config.save or config.appendonly:
            copies = [
                machine.server.data_in(path)
                for path, content in machine.files().items()
                if content and content.startswith(b"REDIS") and "/dump.rdb." in path
            ]
            later = [each for each in self.versions if before in each.lineage]
            if not any(version.equals(copy) for copy in copies for version in later):
                self._fail(5, f"{problem}, and {machine.name} kept no side file with {before}")

    def check_confirmed(self, master, version, count, claim):
        """The master says, by `claim`, that `count` replicas have `version`. Have they had it?"""
        self._count(f"check: {claim} counts {'some' if count else 'none'}")
        holders = {
            machine.name
            for each in self.versions
            if each.equals(version.data) or version in each.lineage
            for machine in each.holders
            if machine is not master
        }
        if len(holders) < count:
            names = " and ".join(sorted(holders)) or "none"
            self._fail(2, f"{claim} counts {count} replicas with {version}, but {names} had it")

    def _check_caught_up(self, master, replica):
        self._count("check: replica at its master's offset")
        version, memory = self.records[master].version, self.records[replica].version.data
        if not version.equals(memory):
            self._fail(
                2,
                f"{replica.name} is at the offset of {master.name}, which holds {version}:"
                f" {_compare(version, memory)}",
            )

    # Roles

    def _follow_role(self, machine, record):
        port = machine.server.master_port
        record.is_role_known = not machine.server.is_failing_over
        if port == record.master_port:
            if record.awaits_first_sync and port:
                link = machine.server.info("replication")["master_link_status"]
                record.awaits_first_sync = link != "up"
            return
        record.master_port, record.awaits_first_sync = port, True
        record.is_role_from_handover = not self.replicaof_is_under_way
        machine.note(f"is {describe_role(port)}")
        if port or self.replicaof_is_under_way or self.failover_is_forced:
            return
        if not self._is_latest_kept(machine, record):
            return
        self._count("check: new master has every write")
        if not self._latest_of_master.equals(record.version.data):
            self._fail(
                2,
                f"{machine.name} took over with {record.version},"
                f" from a master that had {self._latest_of_master}",
            )

    def _is_latest_kept(self, machine, record):
        """False if a master that restarted without its writes takes over again, for lack of better.

        That is when its target has lost them too.
        """
        latest = self._latest_of_master
        has_lost_it = machine is self._latest_writer and latest not in record.held
        return not has_lost_it or any(
            each.is_ready and latest.equals(other.version.data)
            for each, other in self.records.items()
        )

    # Files

    def _mark_saved(self, record, rule, reason):
        """From now on, `rule` requires a start to find the present version or a later one."""
        record.saved, record.promise = len(record.held) - 1, (rule, reason)
        record.maybe_saved.clear()

    def _follow_files(self, machine, record):
        if not machine.server.is_closing:
            record.faults_seen = machine.faults.struck
            record.had_first_aof = machine.server.has_first_aof
        is_news = record.saved < len(record.held) - 1 or record.maybe_saved
        if is_news and machine.server.trusts_its_aof and not record.is_tampered_with:
            self._mark_saved(record, 1, "its AOF was on, and it reported no trouble")
        self._note_versions_of_master(machine, record)

    def _note_versions_of_master(self, machine, record):
        """A replica may apply and save any of its master's versions before we next see it."""
        if master := machine.network.machines.get(record.master_port):
            lineage, saved = self.records[master].version.lineage, record.held[record.saved]
            start = lineage.index(saved) if saved in lineage else 0
            record.maybe_saved.update(dict.fromkeys(lineage[start:]))

    def on_save(self, machine, index):
        """SAVE or BGSAVE has written the version that was `held[index]` or a later one."""
        record = self.records[machine]
        if index > record.saved:
            record.saved, record.promise = index, (5, "it had saved an RDB file")

    def on_fault(self, machine, place):
        record = self.records[machine]
        if machine.server.master_port and place.startswith(("handler", "journal")):
            record.may_be_damaged = True

    def on_log(self, machine, line):
        record = self.records[machine]
        if not machine.server.is_closing:
            record.was_busy = machine.server.is_busy
        if line.startswith("Background saving started"):
            record.saving = len(record.held) - 1
        elif line.startswith("Background saving terminated with success"):
            self.on_save(machine, record.saving)
        elif line.startswith("Errors trying to shut down"):
            self._on_refused_stop(machine, record)
        elif line.startswith("Shutdown manually aborted"):
            record.stop_flags = None
        elif match := _IN_SYNC(line):
            record.replicas_in_sync = int(match[1])
        elif line.startswith("User requested shutdown"):
            record.stop_flags, record.replicas_in_sync = record.flags_sent, None

    # Stops

    def on_stop_request(self, machine, flags):
        """The flags apply once the log shows that the server has taken the request."""
        self.records[machine].flags_sent = flags

    def _wants_rdb(self, machine):
        flags = self.records[machine].stop_flags or ()
        return "save" in flags or (bool(machine.server.config.save) and "nosave" not in flags)

    def _on_refused_stop(self, machine, record):
        machine.note("refuses to stop", "refused stop")
        machine.stop_has_ended.set()
        has_aof = machine.server.has_first_aof
        if machine.faults.struck == record.faults_seen and (has_aof or self._wants_rdb(machine)):
            self._mark_saved(record, 4, "it had refused to stop, with a sound disk")
            record.is_tampered_with &= not has_aof
            record.owes_rdb |= self._wants_rdb(machine)
        record.stop_flags = None

    def on_exit(self, machine):
        record, server = self.records[machine], machine.server
        flags, was_struck = record.stop_flags, machine.faults.struck > record.faults_seen
        if flags is None:
            self._fail(3, f"{machine.name} has stopped, though no stop was in progress")
            return
        if machine.is_ready:
            self.look()
            has_aof = server.config.appendonly and ("force" not in flags or record.had_first_aof)
            has_data = model.alive(record.version.data, now_ms())
            is_only_copy = has_data and record.replicas_in_sync == 0
            if (has_aof or self._wants_rdb(machine)) and not ("force" in flags and was_struck):
                self._mark_saved(record, 3, "it had exited with 0")
                record.is_tampered_with &= not has_aof
                record.owes_rdb |= self._wants_rdb(machine)
            elif is_only_copy and "safe" in flags and "force" not in flags:
                self._fail(3, f"{machine.name} has stopped at a loss, in spite of SAFE")
            if record.replicas_in_sync and not record.master_port:
                self.check_confirmed(machine, record.version, record.replicas_in_sync, "a stop")
        record.stop_flags = None

    def on_kill(self, machine, is_midway):
        record = self.records[machine]
        record.stop_flags = None
        if not machine.is_ready:
            return
        if is_midway:
            # It may be changing its role in a handover. It writes that down before it does.
            server, has_role_file = machine.server, any(machine.folder.glob("*.role"))
            if has_role_file or server.is_failing_over or server.master_port != record.master_port:
                record.is_role_known = False
            if version := self._identify(machine.server.data(), record.version):
                version.holders.add(machine)
            master = machine.network.machines.get(record.master_port)
            if master and (pending := self.records[master].pending):
                pending.killed_replicas.append(record)
        elif machine.server.trusts_its_aof and not record.is_tampered_with:
            record.maybe_saved.clear()

    def on_lost_data(self, machine):
        record = self.records[machine]
        record.held, record.left_in_aof, record.owes_rdb = [self.versions[0]], [], False
        self._mark_saved(record, 5, "it has no data files")

    def on_crash(self, machine, report):
        self._fail(1, f"{machine.name} has crashed, and saved nothing:\n{report}")

    # Starts

    def on_start(self, machine):
        record = self.records[machine]
        record.faults_seen, record.files_at_start = machine.faults.struck, machine.files()

    def on_refused_start(self, machine, reason):
        record = self.records[machine]
        if not record.is_tampered_with and machine.faults.struck == record.faults_seen:
            rule = 3 if record.promise[0] == 3 else 5
            self._fail(rule, f"{machine.name} does not accept its own files: {reason}")

    def on_ready(self, machine):
        """It has loaded its files. Check its data and its role, and begin a new `Record`."""
        record, memory = self.records[machine], machine.server.data()
        allowed = [*record.held[record.saved :], *record.maybe_saved]
        if not allowed[0].data:
            allowed += record.left_in_aof
        left_in_aof = allowed if self._is_told_to_ignore_aof(machine, record) else []
        if left_in_aof:
            self._count("start that is told to ignore the only file")
            allowed = [self.versions[0]]
        version = next((each for each in allowed if each.equals(memory)), None)
        rule, reason = record.promise
        if not (version or record.is_tampered_with or self._may_have_saved_damage(machine)):
            found = self._identify(memory, allowed[0]) or "other data"
            self._fail(
                rule,
                f"{machine.name} starts with {found}. It needs"
                f" {' or '.join(dict.fromkeys(map(str, allowed)))}, since {reason}."
                f" Against {allowed[0]}: {_compare(allowed[0], memory)}",
            )
        self._count(f"check: start, rule {rule}, {'with' if allowed[0].data else 'no'} data")
        version = version or self._identify(memory, allowed[0]) or self._new_version(memory, None)
        version.holders.add(machine)
        port = machine.server.master_port
        machine.note(f"serves {version} as {describe_role(port)}")
        self._check_files_kept(machine, record)
        if record.is_role_known:
            source = "a handover" if record.is_role_from_handover else "the operator"
            self._count(f"check: start in a role from {source}")
            if port != record.master_port:
                self._fail(6, f"{machine.name} was {describe_role(record.master_port)} before")
        self.records[machine] = Record(
            [version],
            promise=(5, "it had started with that"),
            master_port=port,
            is_role_known=True,
            is_role_from_handover=record.is_role_from_handover,
            left_in_aof=left_in_aof or ([] if version.data else record.left_in_aof),
            expects_aof=machine.server.config.appendonly,
            came_back_empty=machine.server.is_empty,
            is_tampered_with=record.is_tampered_with,
            faults_seen=machine.faults.struck,
        )

    def _is_told_to_ignore_aof(self, machine, record):
        """As in Redis, a start with `appendonly no` and no RDB file is empty, and leaves the AOF.

        The exception is an AOF that CONFIG SET has switched on, unknown to the configuration.
        """
        files, server = record.files_at_start, machine.server
        has_only_aof = _manifest_of(machine) in files and f"{machine.folder}/dump.rdb" not in files
        is_unexpected = record.had_first_aof and not record.expects_aof
        is_excused = has_only_aof and not (record.owes_rdb or is_unexpected)
        return is_excused and not server.config.appendonly and server.is_empty

    def _may_have_saved_damage(self, machine):
        """A replica can hold a part of a write, save it and be repaired, all between two looks."""
        record = self.records[machine]
        return record.maybe_saved and (record.may_be_damaged or self._has_few_databases(machine))

    def _check_files_kept(self, machine, record):
        """Each data file from before the start must still exist, under whatever name.

        A torn tail may have been cut off into a file of its own.
        """
        files = [content for content in machine.files().values() if content is not None]
        manifest = record.files_at_start.get(_manifest_of(machine)) or b""
        named = re.findall(rb"file (\S+) .*type [bi]", manifest)
        for path, content in record.files_at_start.items():
            name = path.rpartition("/")[2]
            if not (content and _IS_DATA_FILE(path) and name.encode() in (b"dump.rdb", *named)):
                continue
            if not any(each.startswith(content) for each in files) and not any(
                head + tail == content for head in files for tail in files
            ):
                self._fail(5, f"the start of {machine.name} has destroyed {name}")


def describe_role(master_port):
    return f"a replica of port {master_port}" if master_port else "a master"


def _manifest_of(machine):
    return f"{machine.folder}/appendonlydir/appendonly.aof.manifest"


def _flat(reply):
    return reply if isinstance(reply, list) else [reply]


def _differences(first, second):
    return sorted(name for name in {*first, *second} if first.get(name) != second.get(name))


def _show(entry):
    if entry is None:
        return "missing"
    value, expiry = entry
    text = repr(sorted(value) if isinstance(value, frozenset) else value)
    return f"{text} until {expiry}" if expiry else text


def _compare(version, memory):
    expected, found = model.alive(version.data, now_ms()), model.alive(memory, now_ms())
    return "; ".join(
        f"{key} in database {db} is {_show(found.get((db, key)))},"
        f" not {_show(expected.get((db, key)))}"
        for db, key in _differences(expected, found)[:3]
    )
