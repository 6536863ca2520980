"""The controller's OpenFlow socket, and the signals that it waits for."""

from __future__ import annotations

import os
import signal
import socket
import ssl
from collections.abc import Iterator

from ryu_app.model.errors import InputError
from ryu_app.settings import Settings


def address_text(host: str, port: int) -> str:
    """Return a host and port as a URL has them."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def openflow_socket(settings: Settings) -> socket.socket:
    """Return the listening socket. Raises InputError."""
    host, port = settings.openflow_host, settings.openflow_port
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError("OpenFlow", f"cannot listen on {address_text(host, port)}: {cause}") from None


def openflow_tls(settings: Settings) -> ssl.SSLContext | None:
    """Return the TLS context, if there is a certificate. With a CA, switches must show one too. Raises InputError."""
    if not settings.openflow_cert:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    files = f"{settings.openflow_cert} and {settings.openflow_key}"
    try:
        context.load_cert_chain(settings.openflow_cert, settings.openflow_key, password="")
        if settings.openflow_ca:
            files = settings.openflow_ca
            context.load_verify_locations(settings.openflow_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InputError("OpenFlow TLS", f"cannot load {files}: {error.strerror}") from None
    return context


class Signals:
    """SIGHUP, SIGINT and SIGTERM as a stream, which wakes a green thread as well as a native one.

    Make it in the main thread.
    """

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno())
        for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)

    def hangups(self) -> Iterator[None]:
        """Yield at each SIGHUP, and end at SIGINT or SIGTERM."""
        while (number := self._reader.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            if number == signal.SIGHUP:
                yield
