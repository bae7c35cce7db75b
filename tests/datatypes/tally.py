"""A value type from outside the package: a tally, which counts how often each name was added."""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.datatype import DataType
from redistrio.formats.rdb.format import TypeCode
from redistrio.formats.rdb.values import module_id
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.keyspace.value import DICT_ENTRY, Collection
from redistrio.keyspace.value_type import ValueType
from redistrio.protocol.numbers import parse_non_negative

RDB_CODE = 100
MODULE_ID = module_id("tally-key", 1)


class TallyValue(Collection):
    type_name = "tally"
    encoding = "counts"

    def __init__(self, counts=()):
        self.counts = {}
        self.size = self.charged = 0
        for name, count in counts:
            self.add(name, count)

    def add(self, name, count):
        if name not in self.counts:
            self.size += DICT_ENTRY + len(name)
        self.counts[name] = self.counts.get(name, 0) + count
        return self.counts[name]

    def __len__(self):
        return len(self.counts)

    def copy(self):
        return TallyValue(self.counts.items())

    def free_some(self, count):
        for _ in range(min(count, len(self))):
            self.counts.popitem()


def read_tally(source, config):
    return TallyValue((source.string(), source.length()) for _ in range(source.count())) or None


class TallyType(ValueType):
    """Stores a tally under an RDB type code of its own."""

    classes = (TallyValue,)
    digest_number = 100

    def rdb_readers(self):
        return {RDB_CODE: read_tally}

    def rdb_code(self, value):
        return RDB_CODE

    def write_rdb(self, output, value):
        output.length(len(value))
        for name, count in value.counts.items():
            output.string(name)
            output.length(count)

    def rewrite_commands(self, key, value):
        return ([b"TALLY.ADD", key, name, b"%d" % count] for name, count in value.counts.items())

    def add_to_digest(self, digest, value):
        digest.pairs_in_any_order((name, b"%d" % count) for name, count in value.counts.items())


class TallyModuleType(TallyType):
    """Stores a tally under the type code that all modules share, behind a module id."""

    def rdb_readers(self):
        return {}

    def module_readers(self):
        return {MODULE_ID: read_tally}

    def rdb_code(self, value):
        return TypeCode.MODULE

    def write_rdb(self, output, value):
        output.length(MODULE_ID)
        super().write_rdb(output, value)


family = Family("tally")


@family.command(
    "TALLY.ADD key name count:integer",
    "Add to the count of a name",
    since="1.0.0",
    arity=4,
    flags="write denyoom",
    keys=Keys("RW update"),
)
def tally_add(db: Database, client: Client, args):
    count = parse_non_negative(args[3])
    total = db.find_or_add(args[1], TallyValue).add(args[2], count)
    db.changed(args[1], GENERIC, "tally.add")
    return total


@family.command(
    "TALLY.GET key name",
    "Get the count of a name",
    since="1.0.0",
    arity=3,
    flags="readonly",
    keys=Keys("RO access"),
)
def tally_get(db: Database, client: Client, args):
    value = db.read(args[1], TallyValue)
    return 0 if value is None else value.counts.get(args[2], 0)


TALLY = DataType(value_type=TallyType(), families=(family,))
TALLY_AS_MODULE = DataType(value_type=TallyModuleType(), families=(family,))
