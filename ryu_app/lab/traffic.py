"""Sends TCP between two lab hosts from this process, and says what arrived."""

from __future__ import annotations

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from ryu_app.lab.running import RunningLab


class Exchange(NamedTuple):
    """What the receiver got, what the sender got back, and the source address that the receiver saw."""

    received: bytes
    returned: bytes
    source: str | None


def family_of(address: str) -> socket.AddressFamily:
    """Return the socket family of an IP address."""
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _read_all(connection: socket.socket) -> bytes:
    chunks = []
    with suppress(OSError):
        while chunk := connection.recv(1 << 16):
            chunks.append(chunk)
    return b"".join(chunks)


def _echo(listener: socket.socket, timeout: float) -> tuple[bytes, str | None]:
    try:
        connection, peer = listener.accept()
    except OSError:
        return b"", None
    with connection, suppress(OSError):
        connection.settimeout(timeout)
        data = _read_all(connection)
        connection.sendall(data)
    return data, peer[0]


def exchange(
    lab: RunningLab, sender: str, receiver: str, address: str, port: int, data: bytes, timeout: float, source: str = ""
) -> Exchange:
    """Send ``data`` to the receiver's ``address`` and back. Each step gives up after ``timeout`` seconds.

    ``source`` is the sender's address, if not its usual one.
    """
    family = family_of(address)
    with (
        lab.open_socket(receiver, family, socket.SOCK_STREAM) as listener,
        lab.open_socket(sender, family, socket.SOCK_STREAM) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((address, port))
        listener.listen()
        listener.settimeout(timeout)
        client.bind((source, 0))
        client.settimeout(timeout)
        echo = pool.submit(_echo, listener, timeout)
        returned = b""
        with suppress(OSError):
            client.connect((address, port))
            client.sendall(data)
            client.shutdown(socket.SHUT_WR)
            returned = _read_all(client)
        received, seen = echo.result()
    return Exchange(received, returned, seen)
