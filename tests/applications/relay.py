"""A relay in front of a server, which notes every error reply that passes.

INFO counts errors by their code alone, and clients greet with commands newer than Redis 7.0. Only
the text tells that ERR from one that a program swallowed.
"""

import concurrent.futures
import contextlib
import threading

import hiredis
import trio

from tests.support.wire import PATIENCE


class Relay:
    def __init__(self, host, port):
        self.errors = set()
        self._server = host, port
        self._started = concurrent.futures.Future()
        self._thread = threading.Thread(target=trio.run, args=[self._run], daemon=True)
        self._thread.start()
        self.url = f"redis://127.0.0.1:{self._started.result(PATIENCE)}"

    def close(self):
        self._token.run_sync_soon(self._scope.cancel)
        self._thread.join(PATIENCE)

    async def _run(self):
        self._token = trio.lowlevel.current_trio_token()
        listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
        with trio.CancelScope() as self._scope:
            self._started.set_result(listeners[0].socket.getsockname()[1])
            await trio.serve_listeners(self._connect, listeners)

    async def _connect(self, client):
        replies = hiredis.Reader()

        def read_replies(data):
            replies.feed(data)
            while (reply := replies.gets()) is not False:
                self._note(reply)

        server = await trio.open_tcp_stream(*self._server)
        async with server, trio.open_nursery() as nursery:
            nursery.start_soon(_copy, client, server, lambda data: None)
            await _copy(server, client, read_replies)
            nursery.cancel_scope.cancel()

    def _note(self, reply):
        if isinstance(reply, hiredis.ReplyError):
            self.errors.add(str(reply))
        elif isinstance(reply, list):
            for element in reply:
                self._note(element)


async def _copy(source, target, watch):
    with contextlib.suppress(trio.BrokenResourceError):
        async for data in source:
            watch(data)
            await target.send_all(data)
    with contextlib.suppress(trio.BrokenResourceError):
        await target.send_eof()
