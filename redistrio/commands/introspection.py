"""COMMAND: the declarations, in the shapes that clients and redis-cli expect."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import CATEGORIES, FLAGS, Command, Family
from redistrio.core.keyspec import FoundKeys, Keys, legacy_range
from redistrio.core.syntax import describe_arguments
from redistrio.core.table import CommandTable
from redistrio.protocol.errors import CommandError
from redistrio.protocol.glob import compile_glob
from redistrio.protocol.replies import Members, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server", acl="connection")

_FLAGS = "loading stale"
_ANY_ORDER = "nondeterministic_output_order"


def _statuses(words: list[str]) -> Reply:
    return Members([Status(word) for word in words])


def _describe_keys(spec: Keys) -> Reply:
    search: Reply
    find: Reply
    if spec.unknown:
        search = find = {"type": "unknown", "spec": {}}
    else:
        if spec.after:
            search = {"type": "keyword", "spec": {"keyword": spec.after, "startfrom": spec.at}}
        else:
            search = {"type": "index", "spec": {"index": spec.at}}
        if spec.counted:
            find = {"type": "keynum", "spec": {"keynumidx": 0, "firstkey": 1, "keystep": 1}}
        else:
            extent = {"lastkey": spec.last, "keystep": spec.step, "limit": spec.limit}
            find = {"type": "range", "spec": extent}
    notes = {"notes": spec.notes} if spec.notes else {}
    flags = _statuses(spec.flags.split())
    return {**notes, "flags": flags, "begin_search": search, "find_keys": find}


def _info(command: Command) -> Reply:
    subcommands = [_info(subcommand) for subcommand in command.subcommands.values()]
    return [
        command.name,
        command.arity,
        _statuses([flag for flag in FLAGS if flag in command.flags]),
        *legacy_range(command.keys),
        _statuses([f"@{name}" for name in CATEGORIES if name in command.categories]),
        Members(command.tips),
        Members([_describe_keys(spec) for spec in command.keys]),
        subcommands or Members(()),
    ]


def _docs(command: Command) -> Reply:
    docs: dict[str, Reply] = {
        "summary": command.summary,
        "since": command.since,
        "group": command.group,
    }
    if command.replaced_by:
        docs |= {"doc_flags": _statuses(["deprecated"]), "replaced_by": command.replaced_by}
    if arguments := describe_arguments(command):
        docs["arguments"] = arguments
    if command.subcommands:
        docs["subcommands"] = {sub.name: _docs(sub) for sub in command.subcommands.values()}
    return docs


@family.command(
    "COMMAND", "Describe all commands", since="2.8.13", arity=-1, flags=_FLAGS, tips=_ANY_ORDER
)
def command(table: CommandTable, client: Client, args: Request) -> Reply:
    return [_info(bound.command) for bound in table.top_level]


family.add_help("COMMAND", since="5.0.0")


@family.command("COMMAND COUNT", "Count the commands", since="2.8.13", arity=2, flags=_FLAGS)
def command_count(table: CommandTable, client: Client, args: Request) -> Reply:
    return len(table.top_level)


@family.command(
    "COMMAND INFO [command-name [command-name ...]]",
    "Get the arity, flags and keys of commands",
    since="2.8.13",
    arity=-2,
    flags=_FLAGS,
    tips=_ANY_ORDER,
)
def command_info(table: CommandTable, client: Client, args: Request) -> Reply:
    chosen = [table.by_full_name(name) for name in args[2:]] or table.top_level
    return [_info(bound.command) if bound else None for bound in chosen]


@family.command(
    "COMMAND DOCS [command-name [command-name ...]]",
    "Get the syntax and summary of commands",
    since="7.0.0",
    arity=-2,
    flags=_FLAGS,
    tips=_ANY_ORDER,
)
def command_docs(table: CommandTable, client: Client, args: Request) -> Reply:
    chosen = [table.by_full_name(name) for name in args[2:]] or table.top_level
    return {bound.command.name: _docs(bound.command) for bound in chosen if bound}


@family.command(
    "COMMAND LIST [FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]",
    "List the names of commands",
    since="7.0.0",
    arity=-2,
    flags=_FLAGS,
    tips=_ANY_ORDER,
)
def command_list(table: CommandTable, client: Client, args: Request) -> Reply:
    words, commands = Arguments(args, 2), [bound.command for bound in table]
    if len(words) == 3 and words.accept(b"FILTERBY"):
        kind, word = words.one_of(b"MODULE", b"ACLCAT", b"PATTERN"), words.take()
        if kind == b"ACLCAT":
            commands = [each for each in commands if to_text(word.lower()) in each.categories]
        elif kind == b"PATTERN":
            matches = compile_glob(word, ignore_case=True)
            commands = [each for each in commands if matches(each.name.encode())]
        else:
            commands = []
    words.finish()
    return [each.name for each in commands]


def _find_keys(table: CommandTable, request: Request) -> FoundKeys:
    try:
        target = table.resolve(request).command
    except CommandError:
        raise CommandError("Invalid command specified") from None
    if all(spec.flags == "not_key" for spec in target.keys):
        raise CommandError("The command has no key arguments")
    if not target.accepts(len(request)):
        raise CommandError("Invalid number of arguments specified for command")
    found = target.find_keys(request)
    if not found and "no_mandatory_keys" not in target.flags:
        raise CommandError("Invalid arguments specified for command")
    return found


@family.command(
    "COMMAND GETKEYS command arg [arg ...]",
    "Pick out the keys of a request",
    since="2.8.13",
    arity=-4,
    flags=_FLAGS,
)
def command_getkeys(table: CommandTable, client: Client, args: Request) -> Reply:
    return [args[2 + at] for at, _ in _find_keys(table, args[2:])]


@family.command(
    "COMMAND GETKEYSANDFLAGS command arg [arg ...]",
    "Pick out the keys of a request, with what it does to each",
    since="7.0.0",
    arity=-4,
    flags=_FLAGS,
)
def command_getkeysandflags(table: CommandTable, client: Client, args: Request) -> Reply:
    return [(args[2 + at], _statuses(flags.split())) for at, flags in _find_keys(table, args[2:])]
