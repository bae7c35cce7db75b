"""No server starts with these settings, and no original has an `include` to send anywhere."""

import pytest

from redistrio.config.files import ConfigLoader
from redistrio.config.kinds import ConfigError
from redistrio.config.rewrite import rewrite
from redistrio.config.settings import ALL, Config
from redistrio.protocol.text import to_bytes
from tests.mutation.mutator import allocating_little, check_mutants, mutate

UNUSUAL = [
    "# Grüße\nsave 60 1\nsave '30 5'\nmaxmemory 100mb",
    'requirepass "pä \\"ss\\x00"\r\nbind 127.0.0.1 -::1\r\nunixsocketperm 770',
    "client-output-buffer-limit replica 1gb 2k 60\nshutdown-on-sigterm nosave force",
    "notify-keyspace-events KEA\nlatency-tracking-info-percentiles 50 99.9",
    "replicaof 127.0.0.1 7000\nmaxmemory-clients 10%\noom-score-adj-values 0 200 800",
]
DEFAULTS = [
    (setting, to_bytes(line)) for setting in ALL for line in setting.kind.lines(setting.default)
]


def load(content):
    config = Config()
    ConfigLoader(config).load(content, "a.conf")
    return config


def shown(config):
    return {setting.name: to_bytes(setting.kind.show(config.get(setting))) for setting in ALL}


def is_accepted(content):
    try:
        with allocating_little():
            config = load(content)
    except ConfigError as error:
        assert to_bytes(str(error)).startswith(b"a.conf")  # noqa: PT017
        return False
    assert shown(load(rewrite(content, config))) == shown(config)
    return True


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_file(encoding):
    check_mutants([text.encode(encoding) for text in UNUSUAL], is_accepted, 50)


def test_the_value_of_any_setting():
    def mutate_the_value(default, random):
        setting, value = default
        return b"%b %b" % (setting.name.encode(), mutate(value, random))

    check_mutants(DEFAULTS, is_accepted, 400, mutate=mutate_the_value)
