"""A fake switch on a real TCP or TLS connection."""

import select
import socket
import struct
import threading
import time
from contextlib import suppress

from tests.switches.fake_switch import ERROR, FLOW_MOD, GROUP_MOD, METER_MOD, PACKET_OUT, SET_CONFIG, message, split

ROLE, EQUAL, MASTER, SLAVE = 24, 1, 2, 3
_ONE_AT_A_TIME = threading.Lock()


class TcpLine:
    """Connects a FakeSwitch to a controller on loopback. It sends echo requests, and keeps how long each took.

    A switch may have several, and they then have OpenFlow's roles. ``changes`` counts those that came by this one.
    """

    def __init__(self, switch, port, tls=None):
        self._switch, switch.line = switch, self
        self.role, self.changes = EQUAL, 0
        with _ONE_AT_A_TIME:
            switch.lines.append(self)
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
                    with _ONE_AT_A_TIME:
                        self._outbox += self._handle(kind, xid, body)
        with _ONE_AT_A_TIME:
            self._switch.lines.remove(self)
        self.ended.set()

    def _handle(self, kind, xid, body):
        switch, refusal = self._switch, message(kind, xid, body)[:64]
        if kind in (SET_CONFIG, PACKET_OUT, FLOW_MOD, GROUP_MOD, METER_MOD):
            self.changes += 1
            if self.role == SLAVE:
                return [message(ERROR, xid, struct.pack("!HH", 1, 10) + refusal)]
        if kind != ROLE:
            return switch.handle(kind, xid, body)
        role, generation = struct.unpack("!I4xQ", body)
        if not switch.has_roles:
            return [message(ERROR, xid, struct.pack("!HH", 11, 1) + refusal)]
        if role in (MASTER, SLAVE):
            if switch.generation is not None and (generation - switch.generation) % 2**64 >= 2**63:
                return [message(ERROR, xid, struct.pack("!HH", 11, 0) + refusal)]
            switch.generation = generation
        if role == MASTER:
            switch.line = self
            for line in switch.lines:
                line.role = SLAVE if line.role == MASTER else line.role
        self.role = role or self.role
        return [message(ROLE + 1, xid, struct.pack("!I4xQ", self.role, switch.generation or 0))]
