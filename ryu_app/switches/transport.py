"""The socket that the framework gets for a switch. It adds TLS, a send queue that never blocks, and a way for the
hot messages to pass the framework's parser by.
"""

from __future__ import annotations

import contextlib
import logging
import queue
import socket
import ssl
import threading
from collections.abc import Callable
from typing import Any

from ryu_app.service.runtime import spawn
from ryu_app.switches.openflow import OFP_HEADER

_LOG = logging.getLogger("pathfold")
_READ = 1 << 16  # bytes


class Transport:
    """``intercept`` sees each message's type, xid and bytes, and returns True to keep it from the framework.

    An SSLSocket may not be read and written from two native threads, so TLS runs over memory buffers under a lock.
    """

    def __init__(self, connection: socket.socket, tls: ssl.SSLContext | None = None) -> None:
        self.intercept: Callable[[int, int, bytes], bool] = lambda kind, xid, data: False
        self.on_close: Callable[[], None] = lambda: None
        self.problem: str | None = None  # why the connection ended, if the peer was at fault
        self._socket = connection
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = tls and tls.wrap_bio(self._incoming, self._outgoing, server_side=True)
        self._tls_lock = threading.Lock()
        self._early: list[bytes] | None = [] if tls else None  # what was written before the TLS handshake ended
        self._unsent: queue.Queue[bytes | None] = queue.Queue()
        self._partial = b""
        self._closed = False
        spawn("openflow-sender", self._send_queued)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def sendall(self, data: bytes) -> None:
        """Queue whole messages. A switch that stops reading stops answering too, and is hung up on for that."""
        if self._closed:
            return
        if not self._tls:
            self._unsent.put(bytes(data))
            return
        with self._tls_lock, contextlib.suppress(ssl.SSLError):  # the reader meets the same error, and ends
            if self._early is not None:
                self._early.append(bytes(data))
            else:
                self._tls.write(data)
                self._unsent.put(self._outgoing.read())

    def recv(self, _: int) -> bytes:
        """Return whole messages for the framework, or nothing once the connection is over."""
        passed: list[bytes] = []
        try:
            while not passed and (news := self._read()):
                data, start = self._partial + news, 0
                while len(data) - start >= OFP_HEADER.size:
                    _, kind, length, xid = OFP_HEADER.unpack_from(data, start)
                    if length < OFP_HEADER.size:
                        raise ValueError("it does not speak OpenFlow")
                    if start + length > len(data):
                        break
                    message = data[start : (start := start + length)]
                    if not self.intercept(kind, xid, message):
                        passed.append(message)
                self._partial = data[start:]
        except (ssl.SSLError, ValueError) as error:  # the framework would read on after an SSLError, for ever
            self.problem = str(error)
            return b""
        return b"".join(passed)

    def shutdown(self, _: int) -> None:
        """End the connection once all that is queued has been sent."""
        self._unsent.put(None)

    def hang_up(self) -> None:
        """End the connection now, from any thread."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        """Take the end of the connection. The socket itself is closed by the thread that writes to it."""
        if not self._closed:
            self._closed = True
            self._unsent.put(None)
            self.on_close()

    def _read(self) -> bytes:
        if not self._tls:
            return self._socket.recv(_READ)
        while True:
            with self._tls_lock:
                try:
                    if self._early is not None:
                        self._tls.do_handshake()
                        self._tls.write(b"".join(self._early))
                        self._early = None
                    return self._tls.read(_READ)
                except ssl.SSLWantReadError:
                    pass
                finally:
                    if self._outgoing.pending:
                        self._unsent.put(self._outgoing.read())
            try:
                data = self._socket.recv(_READ)
            except TimeoutError:
                if self._early is None:
                    raise
                raise ValueError("it did not finish the TLS handshake") from None
            if not data:
                return b""
            with self._tls_lock:
                self._incoming.write(data)

    def _send_queued(self) -> None:
        with contextlib.suppress(OSError, EOFError):
            while (data := self._unsent.get()) is not None:
                rest = memoryview(data)
                while rest:
                    try:
                        rest = rest[self._socket.send(rest) :]
                    except TimeoutError:
                        if self._closed:
                            raise
        self.hang_up()
        while not self._closed:  # the reader may still be using the socket
            self._unsent.get()
        self._socket.close()
