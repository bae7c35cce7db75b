"""Host names are limited in length, and stay text wherever they are shown or stored."""

import pytest
import trio

import redistrio
from tests.support.wire import OK, Error

TOO_LONG = "é" * 128
REFUSAL = "Host names must be at most 255 bytes long"


@pytest.mark.parametrize("command", ["REPLICAOF", "SLAVEOF", "FAILOVER TO"])
def test_commands_refuse_a_long_host(node, command):
    server = node()
    assert server(*command.split(), TOO_LONG, 1) == Error(f"ERR {REFUSAL}")
    assert server("ROLE")[0] == b"master"


@pytest.mark.parametrize(
    "settings", [{"replicaof": (TOO_LONG, 1)}, {"replica_announce_ip": TOO_LONG}]
)
def test_so_do_settings(node, settings):
    with pytest.raises(redistrio.ConfigError, match=REFUSAL):
        node(**settings)


def test_an_announced_host_cannot_forge_a_field_at_the_master(node):
    server = node()
    assert server("CONFIG", "SET", "replica-announce-ip", "h" * 255) == OK
    for host in ("h,port=1", "h\r\nrole:slave"):
        assert "must be an address" in server("CONFIG", "SET", "replica-announce-ip", host).text


def test_a_masters_host_forges_neither_a_field_nor_a_config_line(node, tmp_path, monkeypatch):
    async def never_connect(*args, **options):
        await trio.sleep_forever()

    monkeypatch.setattr(trio, "open_tcp_stream", never_connect)
    (config := tmp_path / "redis.conf").write_text("")
    server = node()
    server.server.runtime.config.file = str(config)
    host = "h\r\nrole:master\nrequirepass forged"
    assert server.pipeline([("REPLICAOF", host, 1), "CONFIG REWRITE"]) == [OK, OK]
    assert b"\nrole:master" not in server("INFO")
    assert 'replicaof "h\\r\\nrole:master\\nrequirepass forged" ' in config.read_text()
