"""Questions about a connected socket that only the kernel can answer."""

import select
import socket
import sys
from typing import Any

if sys.platform == "linux":
    import fcntl

_SIOCOUTQ = 0x5411
_SIOCOUTQNSD = 0x894B
_POLLRDHUP = getattr(select, "POLLRDHUP", 0)


def is_loopback(address: Any) -> bool:
    """As in Redis, the rest of 127/8 does not count: proxies use it for outside traffic."""
    return address[0] in ("127.0.0.1", "::1")


def tune(sock: socket.socket, keepalive_seconds: int) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if keepalive_seconds:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if keepalive_seconds and sys.platform == "linux":
        idle = min(keepalive_seconds, 32767)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, idle)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, max(1, idle // 3))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 3)


def has_hung_up(sock: socket.socket) -> bool:
    """Whether the peer has closed its end, even if we have not read that far."""
    poller = select.poll()
    poller.register(sock, _POLLRDHUP)
    return bool(poller.poll(0))


def may_lose_output(sock: socket.socket, *, is_local: bool) -> bool:
    """After our half-close: whether a reset could still destroy something that we sent."""
    if sock.family == socket.AF_UNIX:
        return False
    if sys.platform != "linux":
        return True
    # On loopback, sent is as good as received, and acknowledgements may be delayed by 40 ms.
    queued = fcntl.ioctl(sock, _SIOCOUTQNSD if is_local else _SIOCOUTQ, bytes(4))
    return int.from_bytes(queued, sys.byteorder) > 1  # Our FIN counts as one byte.
