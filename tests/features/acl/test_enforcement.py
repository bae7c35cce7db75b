"""What a restricted user can and cannot do."""

from tests.support.expect import ANY, QUEUED, push
from tests.support.wire import OK, Error, Status, as_dict

NO_KEY = Error("NOPERM this user has no permissions to access one of the keys used as arguments")
NO_CHANNEL = Error(
    "NOPERM this user has no permissions to access one of the channels used as arguments"
)
RULES_CHANGED = (
    "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC"
    " call. This command is no longer allowed for the following reason: no permission to "
)


def forbidden(name):
    return Error(f"NOPERM this user has no permissions to run the '{name}' command")


def logged(r):
    fields = (b"count", b"reason", b"context", b"object", b"username")
    return [tuple(as_dict(entry)[field] for field in fields) for entry in r("ACL LOG")]


def test_commands(user):
    u = user("~* +@all -@dangerous -client +client|id -select +select|1 -reset")
    u.check("SET k v", OK)
    u.check("SHUTDOWN NOSAVE", forbidden("shutdown"))
    u.check("ACL SETUSER u +@all", forbidden("acl|setuser"))
    u.check("CLIENT ID", ANY)
    u.check("CLIENT GETNAME", forbidden("client|getname"))
    u.check("SELECT 1", OK)
    u.check("SELECT 2", forbidden("select"))
    u.check("RESET", Status("RESET"))
    u.check("ACL WHOAMI", "default")


def test_keys(user):
    u = user("+@all ~both:* %R~read:[ab] %W~write")
    u.check("MSET both:1 a write b", OK)
    u.check("MSET both:1 a other b", NO_KEY)
    u.check("GET read:a", None)
    u.check("GET read:c", NO_KEY)
    u.check("SET read:a v", NO_KEY)
    u.check("SET write v", OK)
    u.check("SET write v GET", NO_KEY)
    u.check("GET write", NO_KEY)
    u.check("STRLEN write", 1)
    u.check("COPY read:a write", 0)
    u.check("COPY write both:2", NO_KEY)
    u.check("OBJECT ENCODING other", NO_KEY)
    u.check("ZUNIONSTORE write 2 read:a other", NO_KEY)
    u.check("XREAD STREAMS read:a other 0 0", NO_KEY)


def test_one_selector_has_to_allow_the_whole_request(user):
    u = user("(+@all ~a) (+mget ~b)")
    u.check("MGET a", [None])
    u.check("MGET b", [None])
    u.check("MGET a b", NO_KEY)
    u.check("GET b", NO_KEY)


def test_a_change_holds_at_once(r, user):
    u = user("~* &* +@all")
    u.check("GET k", None)
    r("ACL SETUSER u -get")
    u.check("GET k", forbidden("get"))
    r("ACL SETUSER u +get")
    u.check("GET k", None)


def test_sort_needs_all_keys_to_look_any_up(r, user):
    def denied(option):
        return Error(f"ERR {option} option of SORT denied due to insufficient ACL permissions.")

    r.pipeline(["RPUSH list 1", "SET w1 secret"])
    u = user("+@all ~list ~w* ~get %W~* (%R~* +get)")
    u.check("SORT list BY nosort STORE get ASC", 1)
    u.check("SORT list LIMIT 0 1 by w*", denied("BY"))
    u.check("SORT_RO list GET w*", denied("GET"))
    u.check("MULTI", OK)
    u.check("SORT list GET #", QUEUED)
    u.check("EXEC", [denied("GET")])
    r("ACL SETUSER u %R~*")
    u.check("SORT list GET w*", ["secret"])


def test_channels(user):
    u = user("+@all &news.* &exact")
    u.check("PUBLISH news.1 other", 0)
    u.check("PUBLISH other news.1", NO_CHANNEL)
    u.check("SPUBLISH exact m", 0)
    u.check("SUBSCRIBE exact other", NO_CHANNEL)
    u.check("SSUBSCRIBE other", NO_CHANNEL)
    u.check("PSUBSCRIBE news.1*", NO_CHANNEL)
    u.check("PSUBSCRIBE news.*", push("psubscribe", "news.*", 1))


def test_subscribers_go_with_their_channels(r, user):
    kept, *lost = (user("+@all &a &b*") for _ in range(4))
    kept("SUBSCRIBE a")
    for each, request in zip(lost, ["SUBSCRIBE b", "SSUBSCRIBE b", "PSUBSCRIBE b*"], strict=True):
        each(request)
    r("ACL SETUSER u resetchannels (&a)")
    assert all(each.is_closed() for each in lost)
    r.check("PUBLISH a m", 1)


def test_clients_go_with_their_user(user):
    idle, deleting = user("+@all"), user("+@all")
    deleting.check("ACL DELUSER u", 1)
    assert deleting.is_closed()
    assert idle.is_closed()


def test_transactions(r, user):
    u = user("+@all ~a ~b")
    u.check("MULTI", OK)
    u.check("SET c 1", NO_KEY)
    u.check("EXEC", Error("EXECABORT Transaction discarded because of previous errors."))
    u.pipeline(["MULTI", "SET a 1", "SET b 1", "INCR a"])
    r("ACL SETUSER u resetkeys ~a -incr")
    reasons = "touch the specified keys", "execute the command or subcommand"
    u.check("EXEC", [OK, *(Error(RULES_CHANGED + reason) for reason in reasons)])
    assert [entry[1:4] for entry in logged(r)] == [
        (b"command", b"multi", b"incr"),
        (b"key", b"multi", b"b"),
        (b"key", b"multi", b"c"),
    ]


def test_scripts(r, user):
    def call(*words):
        return u("EVAL", "return redis.pcall(unpack(ARGV))", 0, *words)

    u = user("+@all -incr ~a")
    assert call("SET", "a", 1) == OK
    assert "script can't run this command" in call("INCR", "a").text
    assert "script can't access at least one of the keys" in call("GET", "b").text
    assert "script can't publish to the channel" in call("PUBLISH", "c", "m").text
    assert "GET option of SORT denied" in call("SORT", "a", "GET", "*").text
    u.check("EVAL 'return 1' 1 b", NO_KEY)
    assert logged(r)[1] == (1, b"channel", b"lua", b"c", b"u")


def test_the_log(r, user):
    u = user("+get +publish")
    u.pipeline(["GET k", "CONFIG GET port", "GET k", "PUBLISH c m", "AUTH nobody secret"])
    assert logged(r) == [
        (1, b"auth", b"toplevel", b"AUTH", b"nobody"),
        (1, b"channel", b"toplevel", b"c", b"u"),
        (2, b"key", b"toplevel", b"k", b"u"),
        (1, b"command", b"toplevel", b"config|get", b"u"),
    ]
    (latest,) = r("ACL LOG 1")
    assert b" cmd=auth user=u " in as_dict(latest)[b"client-info"]
    r.check("ACL LOG -1", [])
    r.configure("acllog-max-len", 2)
    u("GET other")
    assert [entry[3] for entry in logged(r)] == [b"other", b"AUTH"]


def test_dryrun(r, user):
    user("+set +publish ~a")
    r.check("ACL DRYRUN u SET a 1", OK)
    r.check("ACL DRYRUN u SET b 1", "This user has no permissions to access the 'b' key")
    r.check("ACL DRYRUN u PUBLISH c m", "This user has no permissions to access the 'c' channel")
    r.check("ACL DRYRUN u GET a", "This user has no permissions to run the 'get' command")
    r.check("ACL DRYRUN u GET", Error("ERR wrong number of arguments for 'get' command"))
    r.check("ACL DRYRUN u nothing", Error("ERR Command 'nothing' not found"))
    r.check("ACL DRYRUN nobody PING", Error("ERR User 'nobody' not found"))
    r.check("EXISTS a", 0)
    r.check("ACL LOG", [])
