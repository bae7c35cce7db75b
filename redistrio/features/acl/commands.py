"""ACL: users and their permissions."""

import secrets
from itertools import islice

from redistrio.config.kinds import ConfigError
from redistrio.core.client import Client
from redistrio.core.command import CATEGORIES, Family
from redistrio.features.acl.access import Access, DenialEntry
from redistrio.features.acl.feature import Accounts
from redistrio.features.acl.rules import (
    Catalogue,
    RuleError,
    channel_rules,
    command_rules,
    flag_rules,
    key_rules,
)
from redistrio.features.acl.user_file import user_lines
from redistrio.features.acl.users import Reason, Selector
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, wrong_arity, wrong_subcommand_arity
from redistrio.protocol.numbers import parse_int
from redistrio.protocol.replies import OK, Members, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server")
family.container("ACL", "Manage users and their permissions", since="6.0.0")

_OPEN = "noscript loading stale"
_ADMIN = "admin noscript loading stale"
_MOST_PASSWORD_BITS = 4096


def _optional_operand(args: Request) -> bytes | None:
    if len(args) > 3:
        raise wrong_subcommand_arity(args)
    return args[2] if len(args) == 3 else None


@family.command(
    "ACL SETUSER username [rule [rule ...]]",
    "Create or change a user",
    since="6.0.0",
    arity=-3,
    flags=_ADMIN,
)
def acl_setuser(accounts: Accounts, client: Client, args: Request) -> Reply:
    try:
        accounts.change(args[2], args[3:], client)
    except RuleError as error:
        where = "" if error.rule is None else f"Error in ACL SETUSER modifier '{error.rule}': "
        raise CommandError(f"{where}{error}") from None
    return OK


@family.command(
    "ACL DELUSER username [username ...]",
    "Delete users and close their connections",
    since="6.0.0",
    arity=-3,
    flags=_ADMIN,
)
def acl_deluser(accounts: Accounts, client: Client, args: Request) -> Reply:
    if b"default" in args[2:]:
        raise CommandError("The 'default' user cannot be removed")
    return accounts.delete(args[2:], client)


def _describe_selector(selector: Selector, catalogue: Catalogue) -> dict[str, Reply]:
    return {
        "commands": b" ".join(command_rules(selector, catalogue)),
        "keys": b" ".join(key_rules(selector)),
        "channels": b" ".join(channel_rules(selector)),
    }


@family.command("ACL GETUSER username", "Describe a user", since="6.0.0", arity=3, flags=_ADMIN)
def acl_getuser(access: Access, client: Client, args: Request) -> Reply:
    if args[2] not in access.users:
        return None
    profile = access.users[args[2]].profile
    root, *others = (_describe_selector(each, access.catalogue) for each in profile.selectors)
    flags = Members(flag_rules(profile))
    return {"flags": flags, "passwords": list(profile.hashes), **root, "selectors": others}


@family.command("ACL LIST", "Get the rules of all users", since="6.0.0", arity=2, flags=_ADMIN)
def acl_list(access: Access, client: Client, args: Request) -> Reply:
    return user_lines(access.rules_by_user())


@family.command("ACL USERS", "Get the names of all users", since="6.0.0", arity=2, flags=_ADMIN)
def acl_users(access: Access, client: Client, args: Request) -> Reply:
    return sorted(access.users)


@family.command("ACL WHOAMI", "Get this connection's user", since="6.0.0", arity=2, flags=_OPEN)
def acl_whoami(access: Access, client: Client, args: Request) -> Reply:
    return (client.user or access.default_user).name


@family.command(
    "ACL CAT [categoryname]",
    "List the categories, or the commands in one",
    since="6.0.0",
    arity=-2,
    flags=_OPEN,
)
def acl_cat(access: Access, client: Client, args: Request) -> Reply:
    word = _optional_operand(args)
    if word is None:
        return CATEGORIES
    if (category := to_text(word.lower())) not in CATEGORIES:
        raise CommandError(f"Unknown category '{to_text(word[:128])}'")
    return access.catalogue.listed_in(category)


@family.command(
    "ACL GENPASS [bits:integer]", "Make a random password", since="6.0.0", arity=-2, flags=_OPEN
)
def acl_genpass(db: Database, client: Client, args: Request) -> Reply:
    word = _optional_operand(args)
    bits = 256 if word is None else parse_int(word)
    if not 0 < bits <= _MOST_PASSWORD_BITS:
        raise CommandError(
            "ACL GENPASS argument must be the number of bits for the output password, a positive"
            f" number up to {_MOST_PASSWORD_BITS}"
        )
    digits = (bits + 3) // 4
    # Not from the server's own randomness, which can be seeded and predicted.
    return secrets.token_hex(digits)[:digits]


@family.command(
    "ACL DRYRUN username command [arg [arg ...]]",
    "Say whether a user may run a command",
    since="7.0.0",
    arity=-4,
    flags=_ADMIN,
)
def acl_dryrun(access: Access, client: Client, args: Request) -> Reply:
    user, request = access.users.get(args[2]), args[3:]
    if user is None:
        raise CommandError(f"User '{to_text(args[2])}' not found")
    try:
        command = access.catalogue.table.resolve(request).command
    except CommandError:
        raise CommandError(f"Command '{to_text(request[0])}' not found") from None
    if not command.accepts(len(request)):
        raise wrong_arity(command.name)
    denial = user.permissions.denial(command, request)
    if denial is None:
        return OK
    if denial.reason is Reason.COMMAND:
        return f"This user has no permissions to run the '{command.name}' command"
    subject = request[denial.position], denial.reason.name.lower().encode()
    return b"This user has no permissions to access the '%b' %b" % subject


def _describe_entry(entry: DenialEntry, now_ms: int) -> Reply:
    reason, context, subject, username = entry.attempt
    return {
        "count": entry.count,
        "reason": reason.name.lower(),
        "context": context,
        "object": subject,
        "username": username,
        "age-seconds": (now_ms - entry.latest_ms) / 1000,
        "client-info": entry.client_info,
    }


@family.command(
    "ACL LOG [count:integer | RESET]",
    "Get or forget the latest refusals",
    since="6.0.0",
    arity=-2,
    flags=_ADMIN,
)
def acl_log(access: Access, client: Client, args: Request) -> Reply:
    word, entries = _optional_operand(args), access.denials.entries
    if word and word.upper() == b"RESET":
        entries.clear()
        return OK
    count = 10 if word is None else max(0, parse_int(word))
    return [_describe_entry(entry, client.db.clock.ms) for entry in islice(entries, count)]


def _need_file(client: Client) -> None:
    if not client.db.config.aclfile:
        raise CommandError(
            "This Redis instance is not configured to use an ACL file. You may want to specify"
            " users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have"
            " a Redis configuration file set) in order to store users in the Redis configuration."
        )


@family.command(
    "ACL LOAD", "Replace all users by those in the ACL file", since="6.0.0", arity=2, flags=_ADMIN
)
def acl_load(accounts: Accounts, client: Client, args: Request) -> Reply:
    _need_file(client)
    try:
        accounts.load(client)
    except ConfigError as error:
        raise CommandError(str(error)) from None
    return OK


@family.command("ACL SAVE", "Write all users to the ACL file", since="6.0.0", arity=2, flags=_ADMIN)
def acl_save(accounts: Accounts, client: Client, args: Request) -> Reply:
    _need_file(client)
    if not accounts.save():
        raise CommandError(
            "There was an error trying to save the ACLs. Please check the server logs for more"
            " information"
        )
    return OK
