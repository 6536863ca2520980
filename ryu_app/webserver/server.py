"""A WSGI server with a thread for each connection.

os-ken has no server, and Ryu's has no http_limits. This one uses only ``socket`` and ``threading``, so it runs
unchanged on native threads and on the green ones that ryu-manager patches in.
"""

from __future__ import annotations

import contextlib
import errno
import logging
import os
import socket
import ssl
import time
from ipaddress import IPv4Address, IPv6Address, ip_address
from wsgiref.types import WSGIApplication

from ryu_app.model.errors import InputError, show
from ryu_app.service.runtime import Runtime, spawn
from ryu_app.webserver import http_limits
from ryu_app.webserver.channel import Channel
from ryu_app.webserver.connection import Connection
from ryu_app.webserver.refusal import Refusal, Render, as_text

_LOG = logging.getLogger("pathfold.api")
_MAX_REFUSALS = 64  # connections that are being told that the server is full; a further one takes the oldest's place
_STALE = 1.0  # seconds without a complete request, after which a connection gives way to a new one
_GRACE = 10.0  # seconds that closing waits for answers under way


def resolve(host: str) -> IPv4Address | IPv6Address:
    """Return the address to listen on for ``host``, IPv4 if it has both. Raises InputError."""
    with contextlib.suppress(ValueError):
        return ip_address(host.strip("[]") or "0.0.0.0")
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, ValueError):
        raise InputError("host", f"{show(host)} is neither an address nor a known name") from None
    return ip_address(min(found, key=lambda entry: entry[0])[4][0])


def listen(address: str, port: int) -> socket.socket:
    """Return a listening socket. Raises InputError."""
    if not 0 <= port <= 65535:
        raise InputError("port", f"must be from 0 to 65535, not {port}")
    listener = None
    try:
        listener = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
        listener.bind((address, port))
        listener.listen(1024)
    except OSError as error:
        if listener:
            listener.close()
        field = "port" if error.errno in (errno.EADDRINUSE, errno.EACCES) else "host"
        cause = f"cannot listen on {address} port {port}: {os.strerror(error.errno or 0)}; choose another {field}"
        raise InputError(field, cause) from None
    return listener


class Server:
    """Serves ``app`` on ``port`` from the moment it is made. Raises InputError if it cannot listen.

    ``render`` gives the server's own refusals the application's form.
    """

    def __init__(
        self,
        app: WSGIApplication,
        address: str,
        port: int,
        tls: ssl.SSLContext | None = None,
        runtime: Runtime | None = None,
        render: Render = as_text,
    ) -> None:
        self._app = app
        self._render = render
        self._tls = tls
        self._runtime = runtime or Runtime()
        self._listener = listen(address, port)
        self.port: int = self._listener.getsockname()[1]
        self._environ = {"SERVER_NAME": address, "SERVER_PORT": str(self.port)}
        self._served: set[Connection] = set()
        self._refused: set[Connection] = set()
        self._closed = False
        self._stopped = spawn("api", self._accept)

    def close(self) -> None:
        """Stop listening, finish the answers under way, and end every connection."""
        self._closed = True
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # wakes the accepting thread
        self._stopped.wait(_GRACE)
        self._listener.close()
        deadline = time.monotonic() + _GRACE
        while connections := self._served | self._refused:
            late = time.monotonic() > deadline
            for connection in connections:
                connection.last_request = True
                if late or connection.streaming or connection.waiting_since:
                    connection.channel.interrupt()
            if late or all(connection.streaming for connection in connections):
                return
            time.sleep(0.01)

    def _accept(self) -> None:
        while not self._closed:
            self._runtime.pause()
            try:
                self._admit(*self._listener.accept())
            except (OSError, RuntimeError) as error:  # out of files or threads, for now
                if not self._closed:
                    _LOG.warning("cannot take a REST connection: %s", error)
                    _evict(self._served, _STALE)
                    time.sleep(0.2)

    def _admit(self, sock: socket.socket, peer: tuple[str, int]) -> None:
        group, refusal = self._served, None
        if len(group) >= http_limits.MAX_CONNECTIONS and not _evict(group, _STALE):
            cause = f"all {http_limits.MAX_CONNECTIONS} are in use; try again shortly"
            group, refusal = self._refused, Refusal(503, "connections", cause)
            if len(group) >= _MAX_REFUSALS:
                _evict(group, 0)
        environ = self._environ | {"REMOTE_ADDR": peer[0]}
        connection = Connection(Channel(sock, self._tls), self._app, environ, self._runtime, self._render)

        def run() -> None:
            connection.run(refusal)
            group.discard(connection)

        group.add(connection)
        try:
            spawn("api-client", run)
        except RuntimeError:
            group.discard(connection)
            sock.close()
            raise


def _evict(group: set[Connection], patience: float) -> bool:
    """End the connection that has been idle or slow for longest, if that is ``patience`` seconds or more."""
    now = time.monotonic()
    waiting = [(since, connection) for connection in group.copy() if (since := connection.waiting_since)]
    since, oldest = min(waiting, key=lambda pair: pair[0], default=(now, None))
    if oldest is None or now - since < patience:
        return False
    oldest.channel.interrupt()
    group.discard(oldest)
    return True
