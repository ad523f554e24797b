"""Serving the page on this machine alone."""

import errno
import os
import socket
from collections.abc import Callable

import uvicorn

from censussyn.errors import InputError
from censussyn.io.store import Store
from censussyn.page.app import application

HOST = "127.0.0.1"


class PageServer(uvicorn.Server):
    """`announce` gets the page's URL once it can answer."""

    def __init__(self, store: Store, announce: Callable[[str], object]) -> None:
        config = uvicorn.Config(
            application(store),
            loop="asyncio",
            ws="none",
            lifespan="on",
            log_level="warning",
            proxy_headers=False,
            server_header=False,
        )
        super().__init__(config)
        self._announce = announce

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started and sockets:
            self._announce(f"http://{HOST}:{sockets[0].getsockname()[1]}/")

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # uvicorn waits for the queries that are running. Each stops once its connection is gone.
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await super().shutdown(sockets)


def listen(port: int) -> socket.socket:
    if not 0 <= port <= 65_535:
        raise InputError(f"The port is {port}. Give one from 1 to 65535, or 0 for any that is free.")
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        if error.errno not in (errno.EADDRINUSE, errno.EACCES):
            raise
        raise InputError(
            f"Can't use port {port}: {os.strerror(error.errno)}. Give another with --port, or 0 for any that is free."
        ) from None
