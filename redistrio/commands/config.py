"""CONFIG: reading and changing settings at run time."""

from typing import Any

from redistrio.config.files import resolve_folder
from redistrio.config.kinds import ConfigError
from redistrio.config.setting import Setting
from redistrio.config.settings import BY_NAME, Config, RefusedChangeError
from redistrio.core.checks import is_permitted
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.features.replication.record import RoleRecord
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.glob import compile_glob
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server")
family.container("CONFIG", "Read and change settings", since="2.0.0")

_FLAGS = "admin noscript loading stale"


@family.command(
    "CONFIG GET parameter [parameter ...]",
    "Get the settings that match patterns",
    since="2.0.0",
    arity=-3,
    flags=_FLAGS,
)
def config_get(config: Config, client: Client, args: Request) -> Reply:
    found: dict[str, Setting[Any]] = {}
    for pattern in args[2:]:
        name = to_text(pattern)
        if not any(char in name for char in "*?["):
            if name.lower() in BY_NAME and name.lower() not in map(str.lower, found):
                found[name] = BY_NAME[name.lower()]
            continue
        matches = compile_glob(pattern, ignore_case=True)
        found |= {n: s for n, s in BY_NAME.items() if not s.hidden and matches(n.encode())}
    return {name: setting.kind.show(config.get(setting)) for name, setting in found.items()}


@family.command(
    "CONFIG SET parameter value [parameter value ...]",
    "Change settings, all or none",
    since="2.0.0",
    arity=-4,
    flags=_FLAGS,
    tips="request_policy:all_nodes response_policy:all_succeeded",
)
def config_set(state: ServerState, client: Client, args: Request) -> Reply:
    if len(args) % 2:
        raise syntax_error()
    config, texts = client.db.config, {}
    for name, text in zip(map(to_text, args[2::2]), map(to_text, args[3::2]), strict=True):
        setting = _changeable_setting(name, client)
        if setting in (Config.dir, Config.appendonly) and (state.loading or state.async_loading):
            raise CommandError("Redis is loading the dataset in memory", "LOADING")
        if setting in texts:
            raise _failure(name, "duplicate parameter")
        texts[setting] = text
    try:
        config.change({setting: _parse(config, setting, text) for setting, text in texts.items()})
    except RefusedChangeError as error:
        raise _failure(error.setting.name, str(error)) from None
    return OK


def _changeable_setting(name: str, client: Client) -> Setting[Any]:
    setting = BY_NAME.get(name.lower())
    if setting is None:
        raise CommandError(f"Unknown option or number of arguments for CONFIG SET - '{name}'")
    if setting.fixed:
        raise _failure(name, "can't set immutable config")
    if setting.protected and not is_permitted(client.db.config.enable_protected_configs, client):
        raise _failure(name, "can't set protected config")
    return setting


def _parse(config: Config, setting: Setting[Any], text: str) -> object:
    try:
        words = text.split(" ") if setting.kind.takes_many_words else [text]
        value = setting.parse(words, config.get(setting))
        return resolve_folder(value, config.dir) if setting is Config.dir else value
    except ConfigError as error:
        raise RefusedChangeError(setting, str(error)) from None


def _failure(name: str, reason: str) -> CommandError:
    return CommandError(f"CONFIG SET failed (possibly related to argument '{name}') - {reason}")


@family.command(
    "CONFIG REWRITE",
    "Write the current settings into the config file",
    since="2.8.0",
    arity=2,
    flags=_FLAGS,
)
def config_rewrite(record: RoleRecord, client: Client, args: Request) -> Reply:
    record.rewrite_config()
    return OK


@family.command(
    "CONFIG RESETSTAT", "Set the counters of INFO to zero", since="2.0.0", arity=2, flags=_FLAGS
)
def config_resetstat(statistics: Statistics, client: Client, args: Request) -> Reply:
    statistics.reset()
    return OK
