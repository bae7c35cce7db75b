"""What a server has been doing, for the report of a failed test."""

from redistrio.embedded.host import EmbeddedHost
from redistrio.protocol.requests import Request
from redistrio.protocol.text import quote

_MOST_WORDS, _LONGEST_WORD = 16, 100


def sections(host: EmbeddedHost) -> list[tuple[str, str]]:
    """Titles and texts, for its replicas too."""
    if not hasattr(host, "runtime"):
        return []  # Its settings were refused.
    config = host.runtime.config
    name = f"redistrio on {config.main_port or config.unixsocket}"
    requests = list(host.faults.interception.latest)
    return [
        (f"Log of {name}", "\n".join(list(host.latest_log))),
        (f"Last commands of {name}", "\n".join(map(_shown, requests)) or "(none)"),
        *(section for replica in host.replicas for section in sections(replica)),
    ]


def _shown(request: Request) -> str:
    words = [
        quote(word[:_LONGEST_WORD]) + (f"... ({len(word)} bytes)" if word[_LONGEST_WORD:] else "")
        for word in request[:_MOST_WORDS]
    ]
    more = len(request) - len(words)
    return " ".join(words) + (f" ... ({more} more)" if more else "")
