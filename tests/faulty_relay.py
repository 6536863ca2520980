"""A TCP relay on loopback, which can lose what passes through it."""

import socket
import threading
from contextlib import suppress


class FaultyRelay:
    """Listens on ``port``. While ``open`` is clear nothing passes, as in a network that is cut.

    ``break_at(text, fate)`` ends the connection on which a client next sends that text. The fate of that message is
    "lost", "delivered", or "late": it reaches the server at ``deliver_late``. Its answer never comes.
    """

    def __init__(self, target):
        self._target, self._listener = target, socket.create_server(("127.0.0.1", 0))
        self.port, self.open, self.on_break = self._listener.getsockname()[1], threading.Event(), lambda: None
        self._trap, self._late, self._sockets = None, None, [self._listener]
        self.open.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def break_at(self, text, fate):
        self._trap = text.encode(), fate

    def deliver_late(self):
        server, data = self._late
        server.sendall(data)

    def close(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
        self.open.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", self._target))
                except ConnectionError:
                    client.close()
                    continue
                self._sockets += [client, server]
                broken = threading.Event()
                for ends in ((client, server), (server, client)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=[*ends, ends[0] is client, broken], daemon=True).start()

    def _carry(self, source, sink, from_client, broken):
        with suppress(OSError):
            while (data := source.recv(1 << 16)) and self.open.wait():
                if from_client and self._trap and self._trap[0] in data:
                    (_, fate), self._trap, self._late = self._trap, None, (sink, data)
                    broken.set()
                    if fate == "delivered":
                        self.deliver_late()
                        return
                    self._hang_up(source)
                    if fate == "late":
                        return
                    break
                if broken.is_set():  # the answer has come, so the server is done with the message
                    self._hang_up(sink)
                    sink = source
                    break
                sink.sendall(data)
        self.open.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def _hang_up(self, client):
        on_break, self.on_break = self.on_break, lambda: None
        on_break()
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)
