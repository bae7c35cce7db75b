"""FCALL and FUNCTION."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.features.scripting.runner import check_key_count
from redistrio.features.scripting.script import FLAGS, Script, flags_of_request, read_library_name
from redistrio.features.scripting.script_commands import (
    KILL_TIPS,
    MAY_WRITE,
    OPERANDS,
    READ_KEYS,
    READ_ONLY,
    WRITTEN_KEYS,
    check_flush_mode,
)
from redistrio.features.scripting.stored_code import Functions, Library, dump_libraries, read_dump
from redistrio.protocol.errors import CommandError, wrong_subcommand_arity
from redistrio.protocol.glob import compile_glob
from redistrio.protocol.numbers import parse_int
from redistrio.protocol.replies import OK, Members, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("scripting", acl="scripting")

_ENGINE = "LUA"
_ON_ALL_SHARDS = "request_policy:all_shards response_policy:all_succeeded"


def _flags_by_name(functions: Functions, flags: frozenset[str], args: Request) -> frozenset[str]:
    return flags_of_request(flags, functions.flags_of(args[1]))


@family.command(
    f"FCALL function {OPERANDS}",
    "Call a function",
    since="7.0.0",
    arity=-3,
    flags=MAY_WRITE,
    keys=WRITTEN_KEYS,
    find_flags=_flags_by_name,
)
def fcall(functions: Functions, client: Client, args: Request, is_read_only: bool = False) -> Reply:
    function = functions.find(args[1])
    if function is None:
        raise CommandError("Function not found")
    key_count = parse_int(args[2], "Bad number of keys provided")
    check_key_count(key_count, args)
    return functions.runner.run(function, client, args, key_count, is_read_only)


@family.command(
    f"FCALL_RO function {OPERANDS}",
    "Call a function that is flagged no-writes",
    since="7.0.0",
    arity=-3,
    flags=READ_ONLY,
    keys=READ_KEYS,
    find_flags=_flags_by_name,
)
def fcall_ro(functions: Functions, client: Client, args: Request) -> Reply:
    return fcall(functions, client, args, is_read_only=True)


family.container("FUNCTION", "Manage libraries of Lua functions", since="7.0.0")


@family.command(
    "FUNCTION LOAD [REPLACE] function-code",
    "Add a library",
    since="7.0.0",
    arity=-3,
    flags="write denyoom noscript",
    tips=_ON_ALL_SHARDS,
)
def function_load(functions: Functions, client: Client, args: Request) -> Reply:
    *options, source = args[2:]
    for option in options:
        if option.upper() != b"REPLACE":
            raise CommandError(f"Unknown option given: {to_text(option)}")
    name = read_library_name(source)
    if name in functions.libraries and not options:
        raise CommandError(f"Library '{name}' already exists")
    library = functions.compile(source)
    functions.replace_all([*functions.libraries.values(), library])
    return name


@family.command(
    "FUNCTION DELETE library-name",
    "Remove a library",
    since="7.0.0",
    arity=3,
    flags="write noscript",
    tips=_ON_ALL_SHARDS,
)
def function_delete(functions: Functions, client: Client, args: Request) -> Reply:
    remaining = dict(functions.libraries)
    if not remaining.pop(to_text(args[2]), None):
        raise CommandError("Library not found")
    functions.replace_all(remaining.values())
    return OK


@family.command(
    "FUNCTION FLUSH [ASYNC | SYNC]",
    "Remove all libraries",
    since="7.0.0",
    arity=-2,
    flags="write noscript",
    tips=_ON_ALL_SHARDS,
)
def function_flush(functions: Functions, client: Client, args: Request) -> Reply:
    if len(args) > 3:
        raise wrong_subcommand_arity(args)
    check_flush_mode(args, "FUNCTION FLUSH only supports SYNC|ASYNC option")
    functions.replace_all([])
    functions.runner.collect_garbage()
    return OK


@family.command(
    "FUNCTION LIST [LIBRARYNAME library-name-pattern] [WITHCODE]",
    "Describe the libraries and their functions",
    since="7.0.0",
    arity=-2,
    flags="noscript",
    tips="nondeterministic_output_order",
)
def function_list(functions: Functions, client: Client, args: Request) -> Reply:
    words, pattern, with_code = Arguments(args, 2), None, False
    while words:
        if not with_code and words.accept(b"WITHCODE"):
            with_code = True
        elif pattern is None and words.accept(b"LIBRARYNAME"):
            if not words:
                raise CommandError("library name argument was not given")
            pattern = words.take()
        else:
            raise CommandError(f"Unknown argument {to_text(words.take())}")
    matches = compile_glob(b"*" if pattern is None else pattern, ignore_case=True)
    return [
        _describe_library(library) | ({"library_code": library.source} if with_code else {})
        for library in functions.libraries.values()
        if matches(library.name.encode())
    ]


def _describe_library(library: Library) -> dict[str, Reply]:
    described = [_describe_function(function) for function in library.functions]
    return {"library_name": library.name, "engine": _ENGINE, "functions": described}


def _describe_function(function: Script) -> Reply:
    flags = Members([Status(flag) for flag in FLAGS if flag in (function.flags or ())])
    return {"name": function.name, "description": function.description, "flags": flags}


@family.command(
    "FUNCTION DUMP", "Serialize all libraries", since="7.0.0", arity=2, flags="noscript"
)
def function_dump(functions: Functions, client: Client, args: Request) -> Reply:
    sources = [library.source for library in functions.libraries.values()]
    return dump_libraries(sources, client.db.config)


@family.command(
    "FUNCTION RESTORE serialized-value [FLUSH | APPEND | REPLACE]",
    "Add the libraries that FUNCTION DUMP serialized",
    since="7.0.0",
    arity=-3,
    flags="write denyoom noscript",
    tips=_ON_ALL_SHARDS,
)
def function_restore(functions: Functions, client: Client, args: Request) -> Reply:
    if len(args) > 4:
        raise wrong_subcommand_arity(args)
    policy = args[3].upper() if len(args) == 4 else b"APPEND"
    if policy not in (b"FLUSH", b"APPEND", b"REPLACE"):
        raise CommandError(
            "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE."
        )
    sources = read_dump(args[2])
    restored = [functions.compile(source) for source in sources]
    kept = {} if policy == b"FLUSH" else functions.libraries
    for library in restored:
        if library.name in kept and policy == b"APPEND":
            raise CommandError(f"Library {library.name} already exists")
    functions.replace_all([*kept.values(), *restored])
    return OK


@family.command(
    "FUNCTION KILL",
    "Stop the running function, unless it has written",
    since="7.0.0",
    arity=2,
    flags="noscript allow_busy",
    tips=KILL_TIPS,
)
def function_kill(functions: Functions, client: Client, args: Request) -> Reply:
    functions.runner.kill()
    return OK


@family.command(
    "FUNCTION STATS",
    "Describe the running function, and count the others",
    since="7.0.0",
    arity=2,
    flags="noscript allow_busy",
    tips="nondeterministic_output request_policy:all_shards response_policy:special",
)
def function_stats(functions: Functions, client: Client, args: Request) -> Reply:
    run, libraries = functions.watchdog.run, functions.libraries.values()
    if run and run.is_eval:
        raise run.busy_error()
    running: Reply = None
    if run:
        running = {"name": run.name, "command": run.request, "duration_ms": run.elapsed_ms}
    counts = {
        "libraries_count": len(libraries),
        "functions_count": sum(len(library.functions) for library in libraries),
    }
    return {"running_script": running, "engines": {_ENGINE: counts}}
