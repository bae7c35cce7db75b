from tests.support.expect import ANY, NOT_INTEGER, OK, QUEUED, SYNTAX, Error, Status, arity, text
from tests.support.waiting import wait_until

PONG = Status("PONG")
NOAUTH = Error("NOAUTH Authentication required.")
WRONGPASS = Error("WRONGPASS invalid username-password pair or user is disabled.")


def test_ping_and_echo(r):
    r.check("PING", PONG)
    r.check("PING hello", "hello")
    r.check("PING a b", arity("ping"))
    r.check("ECHO hello", "hello")


def test_unknown_commands(r):
    r.check("NOPE", Error("ERR unknown command 'NOPE', with args beginning with: "))
    r.check("nope a b", Error("ERR unknown command 'nope', with args beginning with: 'a' 'b' "))
    r.check("CLIENT", arity("client"))
    r.check("CLIENT ID 1", arity("client|id"))


def test_an_argument_cannot_forge_a_reply(r):
    r.check('"x\\r\\n+OK"', Error("ERR unknown command 'x  +OK', with args beginning with: "))
    r.check('EXPIRE k 1 "\\r\\n:1"', Error("ERR Unsupported option   :1"))
    r.check('EXPIRE k 1 "x\\r\\n"', Error("ERR Unsupported option x"))
    r.check("PING", PONG)


def test_hello(r):
    expected = {"server": "redis", "version": ANY, "proto": 3 if r.resp3 else 2, "id": ANY}
    r.check("HELLO", expected | {"mode": "standalone", "role": "master", "modules": []})
    r.check("HELLO 4", Error("NOPROTO unsupported protocol version"))
    r.check("HELLO x", Error("ERR Protocol version is not an integer or out of range"))
    r.check("HELLO 2 AUTH x", Error("ERR Syntax error in HELLO option 'AUTH'"))
    r.check("HELLO 2 SETNAME me", ANY)
    r.check("CLIENT GETNAME", "me")


def test_password(r):
    assert r("AUTH x").text.startswith("ERR AUTH <password> called without any password")
    r.configure("requirepass", "secret")
    r.check("PING", PONG)
    stranger = r.another()
    stranger.check("GET k", NOAUTH)
    stranger.check("AUTH wrong", WRONGPASS)
    stranger.check("AUTH nobody secret", WRONGPASS)
    stranger.check("AUTH a b c", SYNTAX)
    stranger.check("AUTH secret", OK)
    stranger.check("PING", PONG)
    stranger.check("RESET", Status("RESET"))
    stranger.check("PING", NOAUTH)
    assert stranger("HELLO 3").text.startswith("NOAUTH HELLO must be called")
    stranger.check("HELLO 3 AUTH default secret", ANY)
    stranger.check("PING", PONG)


def test_quit(r):
    r.socket.sendall(b"QUIT\r\nSET k v\r\n")
    r.expect(OK)
    assert r.is_closed()
    r.another().check("GET k", None)


def test_reset(r):
    r.pipeline(["SET k v", "SELECT 1", "CLIENT SETNAME me", "MULTI"])
    r.check("RESET", Status("RESET"))
    r.check("GET k", "v")
    r.check("CLIENT GETNAME", None)


def test_names_and_listing(r):
    r.check("CLIENT GETNAME", None)
    r.check("CLIENT SETNAME me", OK)
    r.check(
        'CLIENT SETNAME "a\\nb"',
        Error("ERR Client names cannot contain spaces, newlines or special characters."),
    )
    r.check("CLIENT INFO", text(r"^id=\d+ addr=127.0.0.1:\d+ .* name=me .* flags=N db=0 .*\n$"))
    r.check(
        f"CLIENT LIST ID {r('CLIENT ID')}", text(r"^[^\n]* cmd=client\|list user=default .*\n$")
    )
    r.check("CLIENT LIST TYPE pubsub", text("^$"))
    r.check("CLIENT LIST TYPE x", Error("ERR Unknown client type 'x'"))
    r.check("CLIENT LIST ID x", Error("ERR Invalid client ID"))
    r.check("CLIENT NO-EVICT on", OK)
    r.check("CLIENT INFO", text(" flags=e "))


def test_setinfo(own):
    own.check("CLIENT SETINFO LIB-NAME mine", OK)
    own.check("CLIENT INFO", text(" lib-name=mine"))
    own.check("CLIENT SETINFO colour red", Error("ERR Unrecognized option 'colour'"))
    assert "cannot contain" in own('CLIENT SETINFO lib-ver "1 2"').text


def test_kill(r):
    first, second = r.another(), r.another()
    r.check(f"CLIENT KILL ID {first('CLIENT ID')}", 1)
    assert first.is_closed()
    second("PING")
    r.check(f"CLIENT KILL 127.0.0.1:{second.socket.getsockname()[1]}", OK)
    assert second.is_closed()
    r.check("CLIENT KILL 127.0.0.1:1", Error("ERR No such client"))
    r.check("CLIENT KILL ID 0", Error("ERR client-id should be greater than 0"))
    r.check("CLIENT KILL USER x", Error("ERR No such user 'x'"))
    own_id = r("CLIENT ID")
    r.check(f"CLIENT KILL ID {own_id}", 0)
    r.check(f"CLIENT KILL ID {own_id} SKIPME no", 1)
    assert r.is_closed()


def test_replies_can_be_switched_off(r):
    for request in ("CLIENT REPLY SKIP", "INCR n", "INCR n", "CLIENT REPLY OFF", "INCR n", "NOPE"):
        r.send(request)
    r.expect(2)
    r.check("CLIENT REPLY ON", OK)
    r.check("GET n", "3")


def test_pausing_writes(r):
    r.check("SET stale v PX 100000", OK)
    r.check("CLIENT PAUSE 100000 WRITE", OK)
    writer, publisher = r.blocked_in("INCR n"), r.blocked_in("PUBLISH c m")
    writer.send("INCR n")
    r.check("GET n", None)
    r.check("CLIENT UNPAUSE", OK)
    writer.expect(1)
    writer.expect(2)
    publisher.expect(0)


def test_a_pause_holds_a_transaction_that_writes(r):
    other = r.another()
    other.check("MULTI", OK)
    other.check("SET k v", QUEUED)
    r.check("CLIENT PAUSE 100000 WRITE", OK)
    other.send("EXEC")
    wait_until(lambda: r.info("clients")["blocked_clients"] == "1")
    r.check("GET k", None)
    r.check("CLIENT UNPAUSE", OK)
    other.expect([OK])


def test_nothing_expires_during_a_pause(r):
    r.check("DEBUG SET-ACTIVE-EXPIRE 0", OK)
    r.check("SET k v PXAT 1", OK)
    r.check("CLIENT PAUSE 100000 WRITE", OK)
    r.check("GET k", None)
    r.check("DBSIZE", 1)
    r.check("CLIENT UNPAUSE", OK)
    r.check("GET k", None)
    r.check("DBSIZE", 0)


def test_a_pause_of_everything_ends_by_itself(r):
    before = r("TIME")
    r.check("CLIENT PAUSE 30", OK)
    after = r("TIME")
    assert (int(after[0]) - int(before[0])) * 10**6 + int(after[1]) - int(before[1]) >= 28_000
    r.check("CLIENT PAUSE -1", Error("ERR timeout is negative"))
    r.check("CLIENT PAUSE 1 SOME", Error("ERR CLIENT PAUSE mode must be WRITE or ALL"))


def test_wait_without_replicas(r):
    r.check("WAIT 0 0", 0)
    r.check("WAIT 1 5", 0)
    r.check("WAIT x 0", NOT_INTEGER)
