"""Read a command's syntax line into the argument tree of COMMAND DOCS."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

from redistrio.core.command import TYPES, Command
from redistrio.protocol.replies import Members, Reply, Status

_WORDS = re.compile(r"[\[\]<>|]|[^\s\[\]<>|]+")


@dataclass
class _Argument:
    """One node of the tree, with the fields that COMMAND DOCS gives it."""

    name: str
    type: str
    token: str = ""
    optional: bool = False
    multiple: bool = False
    multiple_token: bool = False
    parts: list["_Argument"] = field(default_factory=list)


def describe_arguments(command: Command) -> list[Reply]:
    words = deque(_WORDS.findall(command.typed_syntax)[command.name.count("|") + 1 :])
    specs = range(len(command.keys))
    spec_numbers = chain(specs, repeat(specs[-1])) if specs else None
    return [_describe(argument, spec_numbers) for argument in _sequence(words)]


def _sequence(words: deque[str]) -> list[_Argument]:
    arguments: list[_Argument] = []
    while words and words[0] not in ("]", ">", "|"):
        word = words.popleft()
        if word in ("[", "<"):
            _add_group(arguments, words, optional=word == "[")
        elif word == "...":
            arguments.append(_Argument(word, word))
        elif word != word.lower() or not any(map(str.isalpha, word)):
            arguments.append(_Argument(word.lower(), "pure-token", token=word))
        else:
            arguments.append(_plain_value(word))
    return arguments


def _plain_value(word: str) -> _Argument:
    name, _, kind = word.rpartition(":")
    return _Argument(name or word, kind) if kind in TYPES else _Argument(word, "string")


def _add_group(arguments: list[_Argument], words: deque[str], *, optional: bool) -> None:
    choices = [_sequence(words)]
    while words.popleft() == "|":
        choices.append(_sequence(words))
    first = choices[0]
    if first[-1].type == "...":
        # `a b [a b ...]`: what stands before the bracket repeats.
        count = len(first) - 1
        repeated = _combine(arguments[-count:])
        has_token = bool(repeated.token)
        arguments[-count:] = [replace(repeated, multiple=True, multiple_token=has_token)]
        return
    parts = [_combine(choice) for choice in choices]
    name = "-or-".join(part.name for part in parts)
    group = parts[0] if len(parts) == 1 else _Argument(name, "oneof", parts=parts)
    arguments.append(replace(group, optional=optional))


def _combine(arguments: list[_Argument]) -> _Argument:
    """One argument for several in a row. A leading keyword becomes the token of the rest."""
    if len(arguments) == 1:
        return arguments[0]
    head, rest = arguments[0], arguments[1:]
    if head.type == "pure-token" and not (head.optional or rest[0].token or rest[0].optional):
        return replace(_combine(rest), token=head.token)
    return _Argument("-".join(part.name for part in arguments), "block", parts=arguments)


def _describe(argument: _Argument, spec_numbers: Iterator[int] | None) -> Reply:
    kind = argument.type
    fields: dict[str, Reply] = {"name": argument.name, "type": kind}
    if kind == "key" and spec_numbers:
        fields["key_spec_index"] = next(spec_numbers)
    if argument.token:
        fields["token"] = argument.token.strip('"')
    flags = [name for name in ("optional", "multiple", "multiple_token") if getattr(argument, name)]
    if flags:
        fields["flags"] = Members([Status(flag) for flag in flags])
    if argument.parts:
        fields["arguments"] = [_describe(part, spec_numbers) for part in argument.parts]
    return fields
