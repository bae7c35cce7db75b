"""A project's tests as pytest-redis would run them. `test_pytest_redis.py` starts them."""

from pathlib import Path

import psutil
import pytest
import redis
from pytest_redis import factories

guarded_proc = factories.redis_proc(password="secret", save="900 1 300 10", compression=True)
guarded = factories.redisdb("guarded_proc", dbnum=3)


@pytest.mark.parametrize("turn", range(2))
def test_each_test_starts_empty(redisdb, turn):
    assert redisdb.incr("runs") == 1


def test_it_is_redistrio_and_on_loopback_only(redisdb, redis_proc):
    process = psutil.Process(redisdb.info()["process_id"])
    assert process.pid == redis_proc.process.pid
    assert "redistrio_version" in redisdb.info()
    listening = [each.laddr for each in process.net_connections() if each.status == "LISTEN"]
    assert listening == [("127.0.0.1", redis_proc.port)]


def test_the_factory_options_apply(guarded, guarded_proc):
    assert guarded.config_get("save", "databases") == {"save": "900 1 300 10", "databases": "8"}
    assert guarded.client_info()["db"] == 3
    assert guarded.save()
    assert Path(guarded_proc.unixsocket).with_name(f"dump.{guarded_proc.port}.rdb").exists()
    with (
        redis.Redis(guarded_proc.host, guarded_proc.port, retry=None) as stranger,
        pytest.raises(redis.AuthenticationError),
    ):
        stranger.ping()


def test_no_internal_errors(redisdb, guarded):
    assert [client.info()["internal_errors"] for client in (redisdb, guarded)] == [0, 0]
