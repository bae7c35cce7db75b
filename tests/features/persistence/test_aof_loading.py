"""What a start makes of the files that it finds."""

import pytest

import redistrio
from tests.support.wire import pack

INCREMENT = "appendonlydir/appendonly.aof.1.incr.aof"
MANIFEST = "appendonlydir/appendonly.aof.manifest"
LISTED = b"file appendonly.aof.1.incr.aof seq 1 type i\n"
FIRST = pack("SET a 1")
TRANSACTION = pack("MULTI") + pack("SET b 2") + pack("SET c 3") + pack("EXEC")


@pytest.fixture
def lay_out(tmp_path):
    def lay_out(files):
        for name, content in {MANIFEST: LISTED, **files}.items():
            if content is not None:
                (tmp_path / name).parent.mkdir(exist_ok=True)
                (tmp_path / name).write_bytes(content)

    return lay_out


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


async def session(folder, *request, **settings):
    async with redistrio.open_server(dir=folder, save="", appendonly=True, **settings) as server:
        return await server.call(*request)


@pytest.mark.parametrize("padding", [0, 4096])
async def test_a_cut_anywhere_in_a_transaction_drops_all_of_it(tmp_path, lay_out, padding):
    for length in range(1, len(TRANSACTION)):
        removed = TRANSACTION[:length] + bytes(padding)
        lay_out({INCREMENT: FIRST + removed})
        await session(tmp_path, "SET", "after", 1)
        assert await session(tmp_path, "MGET", "a", "b", "c", "after") == [b"1", None, None, b"1"]
        assert (tmp_path / f"{INCREMENT}.cut-{length}").read_bytes() == removed


async def test_zero_bytes_after_the_last_command(tmp_path, lay_out, caplog):
    lay_out({INCREMENT: FIRST + TRANSACTION + bytes(4096)})
    assert await session(tmp_path, "DBSIZE") == 3
    assert f"Truncating the AOF appendonly.aof.1.incr.aof at offset {len(FIRST + TRANSACTION)}" in (
        caplog.text
    )


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({INCREMENT: FIRST + b"junk\r\n" + FIRST}, r"Bad file format .*incr\.aof: .* offset 27"),
        ({INCREMENT: FIRST + bytes(100) + FIRST}, r"Bad file format .* offset 27"),
        ({INCREMENT: FIRST.replace(b"$1", b"$999", 1) + FIRST}, "runs over the commands after it"),
        ({INCREMENT: FIRST.replace(b"$1", b"$2", 1) + FIRST}, "does not end where its length says"),
        ({INCREMENT: FIRST + pack("EXEC")}, "an unexpected EXEC"),
        ({INCREMENT: pack("SETRANGE", "k", 2**62, "x")}, "it needs too much memory"),
        ({INCREMENT: pack("SETBIT", "k", 2**63 - 1, 1)}, "it needs too much memory"),
        ({INCREMENT: FIRST + pack("NOPE")}, "Unknown command 'NOPE' .* offset 27"),
        ({INCREMENT: FIRST + pack("LPUSH a x")}, "Failed command 'LPUSH' .* WRONGTYPE"),
        ({INCREMENT: pack("SELECT 99") + FIRST}, "DB index is out of range"),
        ({INCREMENT: pack("CONFIG SET hz 1")}, "not a command that changes data"),
        ({INCREMENT: b"REDIS0010\x00\x01"}, r"incr\.aof: unexpected end of data"),
        (
            {
                INCREMENT: b"",
                "appendonlydir/b": FIRST[:-1],
                MANIFEST: b"file b seq 1 type b\n" + LISTED,
            },
            "not the last file",
        ),
        (
            {"appendonlydir/a.base.rdb": b"", MANIFEST: b"file a.base.rdb seq 1 type b\n"},
            "unexpected end of data",
        ),
        ({}, r"incr\.aof .*No such file"),
        ({INCREMENT: FIRST, MANIFEST: None}, "no manifest that lists it"),
        ({INCREMENT: FIRST, MANIFEST: b""}, "empty AOF manifest"),
        ({INCREMENT: FIRST, MANIFEST: LISTED * 2}, r"non-monotonic sequence number \(line 2\)"),
        ({INCREMENT: FIRST, MANIFEST: LISTED + LISTED.replace(b"e i", b"e h")}, "listed twice"),
        ({MANIFEST: b"file ../x seq 1 type h\n"}, "can't be a path"),
        (
            {
                INCREMENT: FIRST[:-1],
                "appendonlydir/next": FIRST,
                MANIFEST: LISTED + b"file next seq 2 type i\n",
            },
            "not the last file",
        ),
    ],
)
async def test_damage_is_refused_and_nothing_changes(tmp_path, lay_out, files, complaint):
    lay_out(files)
    before = files_in(tmp_path)
    with pytest.raises(redistrio.StartupError, match=complaint):
        await session(tmp_path, "PING")
    assert files_in(tmp_path) == before


async def test_a_torn_end_can_be_refused(tmp_path, lay_out):
    lay_out({INCREMENT: FIRST[:-1]})
    with pytest.raises(redistrio.StartupError, match="Unexpected end of file"):
        await session(tmp_path, "PING", aof_load_truncated=False)


async def test_the_single_file_of_redis_6_is_upgraded(tmp_path):
    (tmp_path / "appendonly.aof").write_bytes(FIRST)
    await session(tmp_path, "SET", "b", 2)
    assert await session(tmp_path, "MGET", "a", "b") == [b"1", b"2"]
    assert (tmp_path / MANIFEST).read_bytes() == b"file appendonly.aof seq 1 type b\n" + LISTED
    assert not (tmp_path / "appendonly.aof").exists()


async def test_a_snapshot_alone_becomes_the_base(tmp_path):
    async with redistrio.open_server(dir=tmp_path) as server:
        await server.call("SET", "k", "v")
    assert await session(tmp_path, "GET", "k") == b"v"
    (tmp_path / "dump.rdb").unlink()
    assert await session(tmp_path, "GET", "k") == b"v"


async def test_nothing_expires_during_the_replay(tmp_path, lay_out):
    requests = ["SET kept 1 PXAT 5", "INCR kept", "PERSIST kept", "SET gone 1", "PEXPIREAT gone 5"]
    lay_out({INCREMENT: b"#TS:1\r\n" + b"".join(map(pack, [*requests, "INCR gone"]))})
    assert await session(tmp_path, "MGET", "kept", "gone") == [b"2", None]


async def test_a_replay_neither_saves_nor_minds_a_lower_limit(tmp_path, lay_out):
    lay_out({INCREMENT: pack("FLUSHALL") + pack("SETRANGE k 2000000 x"), "dump.rdb": b"backup"})
    settings = {"appendonly": True, "proto_max_bulk_len": "1mb"}
    async with redistrio.open_server(dir=tmp_path, **settings) as server:
        assert await server.call("STRLEN", "k") == 2_000_001
        assert (tmp_path / "dump.rdb").read_bytes() == b"backup"


async def test_names_with_spaces_and_quotes(tmp_path):
    names = {"appendfilename": "my 'log'\n", "appenddirname": "my folder"}
    await session(tmp_path, "SET", "k", "v", **names)
    assert await session(tmp_path, "GET", "k", **names) == b"v"


async def test_leaving_finishes_a_first_rewrite(tmp_path):
    async with redistrio.open_server(dir=tmp_path, save="", rdb_key_save_delay=10**9) as server:
        await server.call("SET", "k", "v")
        await server.call("CONFIG", "SET", "appendonly", "yes")
        await server.call("CONFIG", "SET", "rdb-key-save-delay", 0)
        assert b"total_forks:0" in await server.call("INFO")
    assert await session(tmp_path, "GET", "k") == b"v"


async def test_writes_that_do_not_look_like_writes_replay(tmp_path):
    settings = {"save": "", "appendonly": True, "enable_debug_command": True}
    async with redistrio.open_server(dir=tmp_path, **settings) as server:
        await server.call("PFADD", "visitors", "a", "b")
        await server.call("PFCOUNT", "visitors")
        await server.call("DEBUG", "POPULATE", 1)
        await server.call("RENAME", "key:0", "renamed")
        expected = await server.call("MGET", "visitors", "renamed")
    assert await session(tmp_path, "MGET", "visitors", "renamed") == expected


async def test_an_ignored_aof_is_warned_of(tmp_path, caplog):
    await session(tmp_path, "SET", "k", "v")
    async with redistrio.open_server(dir=tmp_path):
        assert "'appendonly' is off, so the AOF in" in caplog.text


@pytest.mark.parametrize("victim", ["appendonlydir", INCREMENT, MANIFEST])
async def test_a_stop_rewrites_files_that_were_moved_away(tmp_path, victim):
    async with redistrio.open_server(dir=tmp_path, save="", appendonly=True) as server:
        (tmp_path / victim).rename(tmp_path / "elsewhere")
        if victim == INCREMENT:
            (tmp_path / victim).touch()
        await server.call("SET", "k", "v")
    assert await session(tmp_path, "GET", "k") == b"v"
