"""A fake switch on a real TCP or TLS connection."""

import select
import socket
import threading
import time
from contextlib import suppress

from tests.switches.fake_switch import message, split


class TcpLine:
    """Connects a FakeSwitch to a controller on loopback. It sends echo requests, and keeps how long each took."""

    def __init__(self, switch, port, tls=None):
        self._switch, switch.line = switch, self
        self._socket = socket.create_connection(("127.0.0.1", port), 30)
        if tls:
            self._socket = tls.wrap_socket(self._socket)
        self.delays, self.ended = [], threading.Event()
        self._outbox, self._open = [message(0, 0)], True
        threading.Thread(target=self._run, daemon=True).start()

    def deliver(self, data):
        self._outbox.append(data)

    def hang_up(self):
        self._open = False
        assert self.ended.wait(30)

    def _run(self):
        pending, asked = b"", None
        with self._socket, suppress(OSError):
            while self._open:
                while self._outbox:
                    self._socket.sendall(self._outbox.pop(0))
                if not select.select([self._socket], [], [], 0.02)[0]:
                    if asked is None:
                        asked = time.monotonic()
                        self.deliver(message(2, 1))
                    continue
                if not (data := self._socket.recv(1 << 16)):
                    break
                pending += data
                while len(pending) >= 8 and len(pending) >= (length := int.from_bytes(pending[2:4])):
                    (kind, xid, body), pending = next(split(pending[:length])), pending[length:]
                    if kind == 3:
                        self.delays.append(time.monotonic() - asked)
                        asked = None
                    self._outbox += self._switch.handle(kind, xid, body)
        self.ended.set()
