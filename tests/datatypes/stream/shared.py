from tests.support.expect import Error
from tests.support.wire import as_dict

MAX = 2**64 - 1
BAD_ID = Error("ERR Invalid stream ID specified as stream command argument")


def fill(session, count, key="s"):
    """Add the entries 1-0 to `count`-0."""
    session.pipeline([("XADD", key, ms, "f", "v") for ms in range(1, count + 1)])


def entries(*times):
    """Some of those that `fill` adds."""
    return [[f"{ms}-0", ["f", "v"]] for ms in times]


def stream_info(session, key="s"):
    return {
        name.decode(): value for name, value in as_dict(session("XINFO", "STREAM", key)).items()
    }


def bad_subcommand(command, subcommand):
    return Error(
        f"ERR unknown subcommand or wrong number of arguments for '{subcommand}'."
        f" Try {command} HELP."
    )
