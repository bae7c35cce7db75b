import re

from tests.support.threaded import ThreadedServer
from tests.support.wire import Wire

ONLY_OURS = {"redistrio_version", "python_version", "internal_errors"}
LEFT_OUT = re.compile(
    r"redis_git_.*|redis_build_id|gcc_version|atomicvar_api|lru_clock|.*active_defrag_.*"
    r"|io_threaded_.*|reply_buffer_.*|current_cow_(peak|size_age)|expired_stale_perc"
    r"|dump_payload_sanitizations|slave_expires_tracked_keys"
)


def sections(port):
    with Wire(port) as wire:
        parts = wire("INFO everything").decode().split("\r\n\r\n")
    return {
        title.removeprefix("# "): dict(line.split(":", 1) for line in lines)
        for title, *lines in map(str.splitlines, parts)
    }


def test_sections_and_fields_are_those_of_redis(own_server, redis_server):
    ours, theirs = sections(own_server.port), sections(redis_server.port)
    assert list(ours) == list(theirs)
    for title in ("Server", "Clients", "Persistence", "Stats", "CPU", "Cluster"):
        expected = {name for name in theirs[title] if not LEFT_OUT.fullmatch(name)}
        assert ours[title].keys() - ONLY_OURS == expected, title


def test_a_large_buffer_shows_for_some_seconds(tmp_path):
    now = 1000
    with ThreadedServer(tmp_path, wall=lambda: now) as server, Wire(server.port) as wire:
        wire("ECHO", "x" * 200_000)
        assert int(wire.info("clients")["client_recent_max_input_buffer"]) >= 16_000
        now += 8
        assert wire.info("clients")["client_recent_max_input_buffer"] == "0"


def test_the_figures_of_commands_are_not_shown_by_default(r):
    titles = re.findall(r"^# (\w+)", r("INFO").decode(), re.MULTILINE)
    assert "Errorstats" in titles
    assert not {"Commandstats", "Latencystats"}.intersection(titles)


def fail_with(wire, codes):
    wire.pipeline([("EVAL", "return {err = ARGV[1] .. ' x'}", 0, code) for code in codes])


def test_an_error_code_cannot_forge_a_field(r):
    fail_with(r, ["A:#1"])
    assert r.info("errorstats") == {"errorstat_A__1": "count=1"}


def test_made_up_error_codes_take_bounded_room(own):
    fail_with(own, ["X" * 100, *(f"E{number}" for number in range(200))])
    errors = own.info("errorstats")
    assert (len(errors), errors["errorstat_ERR"]) == (128, "count=74")
    assert own.info("stats")["total_error_replies"] == "201"
