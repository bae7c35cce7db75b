"""The built-in data types. To add one, write its folder and list its `DataType` here.

`Runtime` takes this tuple as an argument, so a server can also be given types from elsewhere.
"""

from typing import Final

from redistrio.datatypes.bitmap.commands import BITMAP_DATATYPE
from redistrio.datatypes.datatype import value_types_of
from redistrio.datatypes.geo.commands import GEO_DATATYPE
from redistrio.datatypes.hash.datatype import HASH_DATATYPE
from redistrio.datatypes.hyperloglog.commands import HYPERLOGLOG_DATATYPE
from redistrio.datatypes.list.datatype import LIST_DATATYPE
from redistrio.datatypes.set.datatype import SET_DATATYPE
from redistrio.datatypes.stream.datatype import STREAM_DATATYPE
from redistrio.datatypes.string.datatype import STRING_DATATYPE
from redistrio.datatypes.zset.datatype import ZSET_DATATYPE

DATATYPES: Final = (
    BITMAP_DATATYPE,
    GEO_DATATYPE,
    HASH_DATATYPE,
    HYPERLOGLOG_DATATYPE,
    LIST_DATATYPE,
    SET_DATATYPE,
    STREAM_DATATYPE,
    STRING_DATATYPE,
    ZSET_DATATYPE,
)

VALUE_TYPES: Final = value_types_of(DATATYPES)
"""For reading or writing values without a server. A server's parts use their keyspace's."""
