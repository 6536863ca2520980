"""Carries TCP connections: REST from the caller's loopback into the lab, and the controllers' to their database."""

from __future__ import annotations

import socket
import threading
from contextlib import suppress


def relay(listener: socket.socket, port: int, is_open: threading.Event, passing: threading.Event | None = None) -> None:
    """Join each connection to ``port`` on this namespace's loopback, for ever. Before ``is_open``, hang up.

    While ``passing`` is not set, nothing gets through, not even a hang-up, as in a network that has split.
    """
    while True:
        try:
            client, _ = listener.accept()
        except OSError:  # out of descriptors, until some client leaves
            threading.Event().wait(0.1)
            continue
        if is_open.is_set():
            threading.Thread(target=_join, args=[client, port, passing or is_open], daemon=True).start()
        else:
            client.close()


def _join(client: socket.socket, port: int, passing: threading.Event) -> None:
    passing.wait()
    with client, suppress(OSError), socket.create_connection(("127.0.0.1", port)) as server:
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        upstream = threading.Thread(target=_copy, args=[client, server, passing], daemon=True)
        upstream.start()
        _copy(server, client, passing)
        upstream.join()


def _copy(source: socket.socket, target: socket.socket, passing: threading.Event) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            passing.wait()
            target.sendall(data)
    passing.wait()
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)
