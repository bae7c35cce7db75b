"""Only the keyspace package may touch a database's tables, so it sees every key come and go."""

import ast
from pathlib import Path

import redistrio
from redistrio.keyspace.database import Database
from redistrio.keyspace.tables import DatabaseTables

PACKAGE = Path(redistrio.__file__).parent
ATTRIBUTES = {*Database.__slots__, *DatabaseTables.__slots__}


def users_outside_the_keyspace(names):
    """The modules that use one of these attributes on an object other than `self`."""
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if path.parent != PACKAGE / "keyspace"
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Attribute)
        and node.attr in names
        and ast.unparse(node.value) not in ("self", "super()")
    }


def test_no_table_is_a_public_attribute():
    public = {name for name in ATTRIBUTES if not name.startswith("_")}
    assert public == {"clock", "config", "number", "random", "value_types"}


def test_private_members_stay_in_the_package():
    private = {name for name in dir(Database) if name[0] == "_" and name[1] != "_"}
    assert "_data" in private
    assert users_outside_the_keyspace(private) == set()


def test_only_loading_and_saving_use_the_bulk_methods():
    bulk = {name for name in dir(Database) if name.startswith("bulk_")}
    assert users_outside_the_keyspace(bulk) == {
        "formats/rdb/short_records.py",
        "formats/rdb/writer.py",
    }
