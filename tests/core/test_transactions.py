import pytest

from tests.support.expect import NOT_INTEGER, NULL_ARRAY, OK, QUEUED, Error, Status, arity
from tests.support.waiting import wait_until

ABORTED = Error("EXECABORT Transaction discarded because of previous errors.")


def commits(r):
    r.pipeline(["MULTI", "PING"])
    return r("EXEC") == [Status("PONG")]


def test_exec_runs_all_and_reports_errors_in_place(r):
    r.check("MULTI", OK)
    for request in ("SETRANGE k 0 a", "GET k", "INCR k", "APPEND k b", "SELECT 1", "GET k"):
        r.check(request, QUEUED)
    r.another().check("GET k", None)
    r.check("EXEC", [1, "a", NOT_INTEGER, 2, OK, None])


def test_misuse(r):
    r.check("EXEC", Error("ERR EXEC without MULTI"))
    r.check("DISCARD", Error("ERR DISCARD without MULTI"))
    r.check("MULTI", OK)
    r.check("MULTI", Error("ERR MULTI calls can not be nested"))
    r.check("EXEC", [])
    r.check("MULTI", OK)
    r.check("WATCH k", Error("ERR WATCH inside MULTI is not allowed"))
    r.check("SET k v", QUEUED)
    r.check("DISCARD", OK)
    r.check("GET k", None)


@pytest.mark.parametrize(
    ("request_line", "refusal"),
    [
        ("GET", arity("get")),
        ("SHUTDOWN", Error("ERR Command not allowed inside a transaction")),
        ("SAVE", Error("ERR Command not allowed inside a transaction")),
    ],
)
def test_a_refused_command_dooms_the_transaction(r, request_line, refusal):
    r.pipeline(["MULTI", "SET k v"])
    r.check(request_line, refusal)
    r.check("EXEC", ABORTED)
    r.check("GET k", None)


@pytest.mark.parametrize(
    "change", ["SET k same", "DEL k", "EXPIRE k 100", "RENAME k j", "FLUSHDB", "SWAPDB 0 1"]
)
def test_a_change_breaks_the_watch(r, change):
    r.pipeline(["SET k same", "WATCH k"])
    r.another()(change)
    r.pipeline(["MULTI", "PING"])
    r.check("EXEC", NULL_ARRAY)
    assert commits(r)


@pytest.mark.parametrize("request_line", ["SET j v", "DEL k", "FLUSHALL", "SWAPDB 0 1", "GET k"])
def test_a_watch_on_a_missing_key_survives(r, request_line):
    r.check("WATCH k", OK)
    r.another()(request_line)
    assert commits(r)


def test_swapping_a_database_with_itself_breaks_no_watch(r):
    r.pipeline(["SET k v", "WATCH k", "SWAPDB 0 0"])
    assert commits(r)


def test_unwatch(r):
    r.pipeline(["WATCH k", "SET k v", "UNWATCH"])
    assert commits(r)


def test_expiry_breaks_a_watch_unless_the_key_was_already_due(r):
    r.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET stale v PXAT 1", "WATCH stale", "GET stale"])
    assert commits(r)
    r.pipeline(["SET k v PX 200", "WATCH k"])
    wait_until(lambda: r("KEYS k") == [])
    assert not commits(r)


def test_a_transaction_is_one_batch_in_the_journal(own):
    own.pipeline(["MULTI", "SET a 1", "GET a", "SELECT 2", "INCR b", "EXEC", "PING"])
    assert own.server.batches == [[(0, [b"SET", b"a", b"1"]), (2, [b"INCR", b"b"])]]
