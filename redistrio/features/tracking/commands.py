"""The subcommands for client-side caching."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.tracking_mode import TrackingMode
from redistrio.features.tracking.feature import Tracking
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.replies import OK, Members, Reply
from redistrio.protocol.requests import Request

family = Family("connection", acl="connection", extends="CLIENT")

_FLAGS = "noscript loading stale"


def _parse_mode(words: Arguments, tracking: Tracking) -> TrackingMode:
    mode = TrackingMode()
    while words:
        match words.keyword():
            case b"REDIRECT" if words:
                if mode.redirect:
                    raise CommandError("A client can only redirect to a single other client")
                mode.redirect = words.integer()
                if not tracking.can_redirect_to(mode.redirect):
                    raise CommandError("The client ID you want redirect to does not exist")
            case b"PREFIX":
                mode.prefixes.append(words.take())
            case b"BCAST":
                mode.bcast = True
            case b"OPTIN":
                mode.optin = True
            case b"OPTOUT":
                mode.optout = True
            case b"NOLOOP":
                mode.noloop = True
            case _:
                raise syntax_error()
    return mode


@family.command(
    "CLIENT TRACKING <ON | OFF> [REDIRECT client-id:integer]"
    " [PREFIX prefix [PREFIX prefix ...]] [BCAST]"
    " [OPTIN] [OPTOUT] [NOLOOP]",
    "Be told when keys that this connection has read change",
    since="6.0.0",
    arity=-3,
    flags=_FLAGS,
)
def client_tracking(tracking: Tracking, client: Client, args: Request) -> Reply:
    mode = _parse_mode(Arguments(args, 3), tracking)
    if Arguments(args, 2).one_of(b"ON", b"OFF") == b"ON":
        tracking.switch_on(client, mode)
    else:
        tracking.switch_off(client)
    return OK


@family.command(
    "CLIENT CACHING <YES | NO>",
    "Say whether the keys of the next command are tracked",
    since="6.0.0",
    arity=3,
    flags=_FLAGS,
)
def client_caching(db: Database, client: Client, args: Request) -> Reply:
    mode = client.tracking
    if mode is None:
        raise CommandError(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or"
            " OPTOUT mode enabled"
        )
    is_yes = Arguments(args, 2).one_of(b"YES", b"NO") == b"YES"
    if not (mode.optin if is_yes else mode.optout):
        answer, option = ("YES", "OPTIN") if is_yes else ("NO", "OPTOUT")
        raise CommandError(
            f"CLIENT CACHING {answer} is only valid when tracking is enabled in {option} mode."
        )
    mode.makes_exception = True
    return OK


@family.command(
    "CLIENT GETREDIR",
    "Get the id of the connection that gets this one's invalidations",
    since="6.0.0",
    arity=2,
    flags=_FLAGS,
)
def client_getredir(db: Database, client: Client, args: Request) -> Reply:
    return client.tracking.redirect if client.tracking else -1


@family.command(
    "CLIENT TRACKINGINFO",
    "Describe this connection's tracking",
    since="6.2.0",
    arity=2,
    flags=_FLAGS,
)
def client_trackinginfo(db: Database, client: Client, args: Request) -> Reply:
    mode = client.tracking
    if mode is None:
        return {"flags": Members(["off"]), "redirect": -1, "prefixes": []}
    states = {
        "on": True,
        "bcast": mode.bcast,
        "optin": mode.optin,
        "caching-yes": mode.optin and mode.makes_exception,
        "optout": mode.optout,
        "caching-no": mode.optout and mode.makes_exception,
        "noloop": mode.noloop,
        "broken_redirect": mode.is_redirect_broken,
    }
    flags = Members([name for name, holds in states.items() if holds])
    return {"flags": flags, "redirect": mode.redirect, "prefixes": mode.prefixes}
