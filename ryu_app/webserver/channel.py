"""A client's bytes, plain or in TLS, with a deadline on every wait."""

from __future__ import annotations

import contextlib
import os
import socket
import ssl
import time

from ryu_app.model.documents import read_bytes
from ryu_app.model.errors import InputError

_READ = 2**16
_TLS_HANDSHAKE = 0x16  # the first byte that a TLS client sends


class PlainTextError(Exception):
    """The client did not start TLS. The channel now carries plain text, so that it can be told."""


def tls_context(cert: str | os.PathLike[str] | None, key: str | os.PathLike[str] | None) -> ssl.SSLContext | None:
    """Return a server's context, or None without a certificate. Raises InputError."""
    if not cert:
        if key:
            raise InputError("tls_cert", "is required with tls_key")
        return None
    for field, path in (("tls_cert", cert), ("tls_key", key or cert)):
        try:
            read_bytes(path)  # OpenSSL would not say which file it misses
        except InputError as error:
            raise error.within(field) from None

    def no_password() -> str:
        raise InputError("tls_key", f"{key or cert} is encrypted; give a key without a passphrase")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # TLS 1.2 or later
    try:
        context.load_cert_chain(cert, key or None, no_password)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise InputError("tls_key", f"{key or cert} is not the key of {cert}") from None
        cause = f"{cert} must hold a PEM certificate, and {key or 'it or tls_key'} its PEM private key"
        raise InputError("tls_cert", cause + (f" ({error.reason})" if error.reason else "")) from None
    return context


class Channel:
    """A client's socket, with TLS if there is a ``context``.

    Deadlines are ``time.monotonic`` values. Calls raise TimeoutError past them, and OSError if the client is gone.
    TLS runs over memory buffers, so it is the same on green and native sockets.
    """

    def __init__(self, sock: socket.socket, context: ssl.SSLContext | None) -> None:
        self._socket = sock
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context and context.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._fresh = True
        self.scheme = "https" if context else "http"

    def receive(self, deadline: float) -> bytes:
        """Return some bytes, or none at the end. The first call does the TLS handshake, or raises PlainTextError."""
        if not self._tls:
            return self._receive(deadline)
        while True:
            try:
                return self._tls.read(_READ)
            except ssl.SSLWantReadError:
                pass
            finally:
                self._send(self._outgoing.read(), deadline)  # the handshake's messages, or the alert that ends it
            if not (data := self._receive(deadline)):
                return b""
            if self._fresh and data[0] != _TLS_HANDSHAKE:
                self._tls = None
                raise PlainTextError
            self._fresh = False
            self._incoming.write(data)

    def send(self, data: bytes, deadline: float) -> None:
        """Send all of ``data``."""
        if self._tls and data:
            self._tls.write(data)
            data = self._outgoing.read()
        self._send(data, deadline)

    def gone(self) -> bool:
        """Return whether a client that should only be listening has hung up."""
        try:
            return not self.receive(time.monotonic() + 0.005)
        except TimeoutError:
            return False

    def finish(self, deadline: float) -> None:
        """Say that no more is coming, and discard what the client still sends.

        Closing with bytes unread resets the connection, and the client would lose the answer.
        """
        if self._tls:
            with contextlib.suppress(ssl.SSLError):
                self._tls.unwrap()
            self._send(self._outgoing.read(), deadline)
        self._socket.shutdown(socket.SHUT_WR)
        while self._receive(deadline):
            time.sleep(0)  # a green thread whose socket is never empty would not yield

    def interrupt(self) -> None:
        """End the connection from another thread."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Let go of the socket."""
        self._socket.close()

    def _allow_until(self, deadline: float) -> None:
        if (seconds := deadline - time.monotonic()) <= 0:
            raise TimeoutError
        self._socket.settimeout(seconds)

    def _receive(self, deadline: float) -> bytes:
        self._allow_until(deadline)
        return self._socket.recv(_READ)

    def _send(self, data: bytes, deadline: float) -> None:
        rest = memoryview(data)
        while rest:
            self._allow_until(deadline)
            rest = rest[self._socket.send(rest) :]
