"""Scripts under an ACL and a memory limit, and in the sight of MONITOR."""

import pytest

from tests.features.scripting.shared import check, error_with
from tests.support.expect import OK, Error
from tests.support.wire import as_dict

OOM = "OOM command not allowed when used memory > 'maxmemory'."


def test_a_script_has_the_rights_of_its_caller(r):
    r("ACL SETUSER worker reset on nopass +eval +get ~own:*")
    r("ACL LOG RESET")
    worker = r.another()
    worker("AUTH worker any")
    check(worker, "return redis.call('GET', 'own:1')", None)
    for words, allowed in {"'GET', 'own:1'": 1, "'GET', 'k'": None, "'DEL', 'own:1'": None}.items():
        check(worker, f"return redis.acl_check_cmd({words})", allowed)
    check(worker, "redis.acl_check_cmd('NOSUCH')", error_with("Invalid command passed"))
    r.check("ACL LOG", [])
    check(worker, "redis.call('GET', 'k')", error_with("can't access at least one of the keys"))
    check(worker, "redis.call('DEL', 'own:1')", error_with("can't run this command"))
    assert [as_dict(entry)[b"context"] for entry in r("ACL LOG")] == [b"lua", b"lua"]
    check(r, "return redis.call('SET', 'k', 1)", OK)
    r("ACL DELUSER worker")


@pytest.mark.not_replayed
def test_out_of_memory(r):
    r("SET k v")
    r.configure("maxmemory", 1)
    write = "return redis.pcall('SET', 'k', 'w')"
    check(r, "return redis.call('GET', 'k')", "v")
    check(r, write, Error(OOM))
    check(r, "#!lua\nreturn 1", Error(OOM))
    check(r, "#!lua flags=no-writes\nreturn 1", 1)
    check(r, f"#!lua flags=allow-oom\n{write}", OK)
    check(r, f"redis.call('DEL', 'k') {write}", OK)


def test_a_monitor_sees_the_script_and_then_its_commands(r):
    monitor = r.another()
    monitor("MONITOR")
    r("EVAL", "redis.call('GET', 'k')", 0)
    assert '] "EVAL" ' in monitor.read().text
    assert monitor.read().text.endswith('[0 lua] "GET" "k"')
