"""The controller's OpenFlow sockets, and the signals that it waits for."""

from __future__ import annotations

import os
import signal
import socket
import ssl
from collections.abc import Callable, Iterator, Sequence
from urllib.parse import urlsplit

from ryu_app.model.errors import InputError
from ryu_app.settings import OLD_OPENFLOW_PORT, Settings
from ryu_app.store.pg_connection import names_a_database


def address_text(host: str, port: int) -> str:
    """Return a host and port as a URL has them."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def advertised_url(settings: Settings, port: int) -> str:
    """Return the URL by which clients reach the controller, whose REST API has got ``port``."""
    host = socket.gethostname() if settings.host in ("0.0.0.0", "::") else settings.host
    return settings.advertise or f"http{'s' if settings.tls_cert else ''}://{address_text(host, port)}"


def advertised_hosts(settings: Settings) -> list[str]:
    """Return the name in that URL, if other controllers may send clients to it."""
    named = settings.advertise or names_a_database(settings.state)
    return [urlsplit(advertised_url(settings, 0)).hostname or ""] if named else []


def openflow_sockets(host: str, port: int, old_port_too: bool, warn: Callable[[str], None]) -> list[socket.socket]:
    """Return the listening sockets. Raises InputError for ``port``, but only warns if the old port is taken."""
    listeners = [_listen(host, port)]
    if old_port_too:
        try:
            listeners.append(_listen(host, OLD_OPENFLOW_PORT))
        except InputError as error:
            warn(f"{error}; so switches must call port {port}")
    return listeners


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError("OpenFlow", f"cannot listen on {address_text(host, port)}: {cause}") from None


def listening_text(host: str, listeners: Sequence[socket.socket]) -> str:
    """Return where some sockets listen, as in ``127.0.0.1:6653 and port 6633``."""
    first, *others = (listener.getsockname()[1] for listener in listeners)
    return address_text(host, first) + "".join(f" and port {port}" for port in others)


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
