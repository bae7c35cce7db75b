"""The errors that a well-behaved program meets on Redis 7.0 too."""

from tests.support.wire import Wire

USUAL_ERRORS = {
    "CLIENT SETINFO LIB-NAME x": "ERR unknown subcommand 'SETINFO'. Try CLIENT HELP.",
    "CLIENT MAINT_NOTIFICATIONS ON": (
        "ERR unknown subcommand 'MAINT_NOTIFICATIONS'. Try CLIENT HELP."
    ),
    f"EVALSHA {'0' * 40} 0": "NOSCRIPT No matching script. Please use EVAL.",
}


def check_no_other_errors(address, error_replies):
    assert error_replies <= set(USUAL_ERRORS.values())
    with Wire(address) as wire:
        info = wire.info()
    assert info["internal_errors"] == "0"
    # An error that a script catches never reaches the client, but it is counted.
    codes = {name for name in info if name.startswith("errorstat_")}
    assert codes <= {"errorstat_ERR", "errorstat_NOSCRIPT"}
    failing = {
        name
        for name, figures in info.items()
        if name.startswith("cmdstat_") and not figures.endswith("rejected_calls=0,failed_calls=0")
    }
    assert failing <= {"cmdstat_evalsha"}
