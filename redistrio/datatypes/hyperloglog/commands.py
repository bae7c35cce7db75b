"""The HyperLogLog commands."""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.hyperloglog import encodings, selftest, sketch
from redistrio.datatypes.hyperloglog.estimation import REGISTERS, estimate, observe, union
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import SILENT, STRING
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("hyperloglog", acl="hyperloglog")


def _edit(db: Database, key: bytes, current: String | None) -> bytearray:
    """A missing key gets an empty HyperLogLog."""
    if current is None:
        return db.edit_string(key, sketch.EMPTY)
    sketch.check(current)
    return db.edit_string(key, current)


def _read_union(db: Database, keys: list[bytes]) -> tuple[bytes, bool]:
    """The registers of all the keys together, and whether every one of them is sparse."""
    registers, all_sparse = bytes(REGISTERS), True
    for value in map(db.read_string, keys):
        if value is not None:
            sketch.check(value)
            registers = union(registers, sketch.registers(value))
            all_sparse &= sketch.is_sparse(value)
    return registers, all_sparse


@family.command(
    "PFADD key [element [element ...]]",
    "Add elements to a HyperLogLog",
    since="2.8.9",
    arity=-2,
    flags="write denyoom fast",
    keys=Keys("RW insert"),
)
def pfadd(db: Database, client: Client, args: Request) -> Reply:
    key, current = args[1], db.find_string(args[1])
    value = _edit(db, key, current)
    raised = sketch.raise_registers(value, map(observe, args[2:]), db.config.hll_sparse_max_bytes)
    changes = raised + (current is None)
    if changes:
        sketch.forget_count(value)
        db.changed(key, STRING, "pfadd", changes)
    return changes > 0


@family.command(
    "PFCOUNT key [key ...]",
    "Estimate how many distinct elements were added to some HyperLogLogs",
    since="2.8.9",
    arity=-2,
    flags="readonly may_replicate",
    keys=Keys(
        "RW access",
        last=-1,
        notes="RW because it may change the internal representation of the key,"
        " and propagate to replicas",
    ),
)
def pfcount(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2:
        return estimate(_read_union(db, args[1:])[0])
    key, current = args[1], db.read_string(args[1])
    if current is None:
        return 0
    value = _edit(db, key, current)
    if sketch.refresh_count(value):
        db.changed(key, SILENT, "pfcount")
    return sketch.stored_count(value)


@family.command(
    "PFMERGE destkey:key sourcekey:key [sourcekey:key ...]",
    "Add the elements of some HyperLogLogs to another",
    since="2.8.9",
    arity=-2,
    flags="write denyoom",
    keys=(Keys("RW access insert"), Keys("RO access", at=2, last=-1)),
)
def pfmerge(db: Database, client: Client, args: Request) -> Reply:
    key = args[1]
    registers, all_sparse = _read_union(db, args[1:])
    value = _edit(db, key, db.find_string(key))
    if all_sparse:
        sketch.raise_registers(value, sketch.ranked(registers), db.config.hll_sparse_max_bytes)
    else:
        sketch.store_dense(value, registers)
    sketch.forget_count(value)
    db.changed(key, STRING, "pfadd")
    return OK


@family.command(
    "PFDEBUG <GETREG | DECODE | ENCODING | TODENSE> key",
    "Look inside a HyperLogLog, or make it dense",
    since="2.8.9",
    arity=3,
    flags="write denyoom admin",
    keys=Keys("RW access", at=2),
)
def pfdebug(db: Database, client: Client, args: Request) -> Reply:
    action, key, current = args[1].upper(), args[2], db.find_string(args[2])
    if current is None:
        raise CommandError("The specified key does not exist")
    value = _edit(db, key, current)
    if action == b"ENCODING":
        return Status("sparse" if sketch.is_sparse(value) else "dense")
    if action == b"DECODE":
        if not sketch.is_sparse(value):
            raise CommandError("HLL encoding is not sparse")
        return encodings.describe(bytes(value[sketch.HEADER_SIZE :]))
    if action not in (b"GETREG", b"TODENSE"):
        raise CommandError(f"Unknown PFDEBUG subcommand '{to_text(args[1])}'")
    converted = sketch.make_dense(value)
    if converted:
        db.changed_unwatched(key, SILENT, "pfdebug")
    return converted if action == b"TODENSE" else list(sketch.registers(value))


@family.command(
    "PFSELFTEST",
    "Check the HyperLogLog encodings and the accuracy of the count",
    since="2.8.9",
    arity=1,
    flags="admin",
)
def pfselftest(db: Database, client: Client, args: Request) -> Reply:
    selftest.run(db.config.hll_sparse_max_bytes)
    return OK


HYPERLOGLOG_DATATYPE = DataType(families=(family,))
