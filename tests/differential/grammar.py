"""Random requests, made from the syntax lines of the declarations."""

import functools
import re
from collections import deque

from redistrio.datatypes.registry import DATATYPES
from redistrio.server.families import command_families
from tests.differential.vocabulary import AWKWARD, word_for
from tests.support.wire import words

_OTHERS_THAT_TOUCH_DATA = {"select", "swapdb", "dbsize", "flushdb", "flushall"}
_LEFT_OUT = {
    "migrate",  # It connects to wherever its arguments say.
    "wait",  # It is about replicas.
    "pfselftest",  # It takes seconds, and no arguments.
    "object|refcount",  # It counts Redis's C pointers.
}
_NOT_ABOUT_DATA = {"server", "connection", "scripting", "cluster"}

COMMANDS = {
    command.name: command
    for family in command_families(DATATYPES)
    for declared in family.commands.values()
    for command in declared.subcommands.values() or [declared]
    if command.group not in _NOT_ABOUT_DATA or command.name in _OTHERS_THAT_TOUCH_DATA
    if command.name not in _LEFT_OUT and not command.name.endswith("|help")
}


def name_of(request):
    """As in COMMANDS."""
    name = b"|".join(request[:2]).decode("latin-1").lower()
    return name if name in COMMANDS else name.partition("|")[0]


def keys_of(request):
    return [request[at] for at, _ in COMMANDS[name_of(request)].find_keys(request)]


def random_request(command, random):
    """Mostly one that follows the syntax; otherwise one with a single slip."""
    # All repetitions are equally long, so that keys agree with numkeys, weights and ids.
    repeats = random.choice([0, 0, 1, 1, 2, 4])
    template = list(_expand(_parse(command.syntax), random, repeats))
    template = [str(repeats + 1) if token == "numkeys" else token for token in template]
    request = [
        word_for(token, template[:at], template, command.group, random)
        if token.islower()
        else token
        for at, token in enumerate(template)
    ]
    if random.random() < 0.2:
        _slip(request, command, random)
    return words(*request)


def _slip(request, command, random):
    at = random.randint(command.name.count("|") + 1, len(request))
    keywords = re.findall(r"\b[A-Z]+\b", command.syntax)
    match random.randrange(7):
        case 0:
            del request[at:]
        case 1:
            del request[at : at + 1]
        case 2:
            request.insert(at, random.choice(keywords))
        case 3:
            request += request[at : at + 2]
        case 4:
            request[:] = [word.lower() if word in keywords else word for word in request]
        case _:
            request[at : at + 1] = [random.choice(AWKWARD)]


@functools.cache
def _parse(syntax):
    """A list of tokens and groups. A group is its opening bracket and a list of such lists."""

    def sequence():
        items = []
        while tokens and tokens[0] not in "]>|":
            token = tokens.popleft()
            if token in "[<":
                choices = [sequence()]
                while tokens.popleft() == "|":
                    choices.append(sequence())
                items.append((token, choices))
            else:
                items.append(token)
        return items

    tokens = deque(re.findall(r"[\[\]<>|]|[^\s\[\]<>|]+", syntax))
    return sequence()


def _expand(items, random, repeats):
    for item in items:
        if isinstance(item, str):
            yield item
            continue
        bracket, choices = item
        choice = random.choice(choices)
        if choice[-1] == "...":
            yield from _expand(choice[:-1] * repeats, random, repeats)
        elif bracket == "<" or random.random() < (0.4 if choice[0][0].isupper() else 0.7):
            yield from _expand(choice, random, repeats)
