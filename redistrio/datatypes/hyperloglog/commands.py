"""The HyperLogLog commands."""

from random import Random

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.hyperloglog import encodings, sketch
from redistrio.datatypes.hyperloglog.estimation import (
    REGISTERS,
    STANDARD_ERROR,
    estimate,
    observe,
    union,
)
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import SILENT, STRING
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("hyperloglog", acl="hyperloglog")

_SIZES = (1, 10, 100, 1_000, 10_000, 50_000)
_TOLERANCE = 4 * STANDARD_ERROR


def _edit(db: Database, key: bytes, current: String | None) -> bytearray:
    """Return the key's HyperLogLog in a form that can be changed, creating it if it is missing."""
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
    _check_packing()
    _check_counting(db.config.hll_sparse_max_bytes)
    return OK


# What PFSELFTEST checks. The inputs are fixed, so that a failure is never bad luck.


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise CommandError(f"TESTFAILED {problem}")


def _check_packing() -> None:
    """Check that setting registers one by one gives the same bytes as packing them at once."""
    ranks = bytes(Random(0).choices(range(64), k=REGISTERS))
    packed = bytearray(encodings.DENSE_SIZE)
    for index, rank in enumerate(ranks):
        encodings.raise_dense_register(packed, 0, index, rank)
    _require(packed == encodings.pack(ranks), "registers are packed wrongly")
    _require(encodings.unpack(packed) == ranks, "registers are unpacked wrongly")


def _check_counting(sparse_limit: int) -> None:
    """Check that a sparse and a dense value agree, and that their count is close to the truth."""
    growing, reference = bytearray(sketch.EMPTY), bytearray(sketch.EMPTY)
    sketch.make_dense(reference)
    added = 0
    for size in _SIZES:
        ranks = [observe(b"%d" % number) for number in range(added, size)]
        added = size
        for value in (growing, reference):
            sketch.raise_registers(value, ranks, sparse_limit)
        # An element splits one run into three, which takes at most three more bytes.
        may_be_dense = len(sketch.EMPTY) + 3 * size > sparse_limit
        _require(may_be_dense or sketch.is_sparse(growing), "sparse encoding not used")
        registers = sketch.registers(growing)
        _require(registers == sketch.registers(reference), "dense/sparse disagree")
        error = abs(estimate(registers) - size)
        _require(error <= size * _TOLERANCE, f"Too big error. card:{size} abserr:{error}")


HYPERLOGLOG_DATATYPE = DataType(families=(family,))
