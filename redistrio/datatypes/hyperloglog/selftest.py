"""What PFSELFTEST checks. The inputs are fixed, so that a failure is never bad luck."""

from random import Random

from redistrio.datatypes.hyperloglog import dense, sketch
from redistrio.datatypes.hyperloglog.estimation import REGISTERS, STANDARD_ERROR, estimate, observe
from redistrio.protocol.errors import CommandError

_SIZES = (1, 10, 100, 1_000, 10_000, 50_000)
_TOLERANCE = 4 * STANDARD_ERROR


def run(sparse_limit: int) -> None:
    _check_packing()
    _check_counting(sparse_limit)


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise CommandError(f"TESTFAILED {problem}")


def _check_packing() -> None:
    """Registers that are set one by one against those that are packed all at once."""
    ranks = bytes(Random(0).choices(range(64), k=REGISTERS))
    packed = bytearray(dense.SIZE)
    for index, rank in enumerate(ranks):
        dense.raise_register(packed, 0, index, rank)
    _require(packed == dense.pack(ranks), "registers are packed wrongly")
    _require(dense.unpack(packed) == ranks, "registers are unpacked wrongly")


def _check_counting(sparse_limit: int) -> None:
    """A value that starts sparse against one that starts dense, and both against the truth."""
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
