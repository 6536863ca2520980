"""An OpenFlow 1.3 switch in memory that can be full, silent, forgetful or without meters. It carries no packets."""

import queue
import struct
import threading
from typing import NamedTuple

ADD, DELETE, DELETE_STRICT = 0, 3, 4


class Flow(NamedTuple):
    cookie: int
    instructions: bytes


def message(kind, xid, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def split(data):
    while data:
        _, kind, length, xid = struct.unpack_from("!BBHI", data)
        yield kind, xid, data[8:length]
        data = data[length:]


def _port(number, up):
    return struct.pack("!I28xII24x", number, 0, not up)


class FakeSwitch:
    """``log`` is shared between switches, and gets (name, what, cookie or meter id) for each change and barrier."""

    def __init__(self, name, dpid, ports, log):
        self.name, self.dpid, self.log = name, dpid, log
        self.ports = dict.fromkeys(ports, True)
        self.flows, self.meters = {}, {}
        self.capacity, self.meter_capacity = 10**9, 10**6
        self.before = lambda kind, body: True  # returns whether to handle a message
        self.on_packet_out = lambda port, frame: None
        self.line = None

    def connect(self, switching):
        self.line = Line(self)
        switching.connect(self.dpid, self.line)

    def tell(self, kind, body, xid=0):
        if self.line:
            self.line.deliver(message(kind, xid, body))

    def set_port(self, number, up):
        self.ports[number] = up
        self.tell(12, struct.pack("!B7x", 2) + _port(number, up))

    def packet_in(self, port, frame, cookie=0x50464C4400000000):
        match = struct.pack("!HHII4x", 1, 12, 0x80000004, port)
        self.tell(10, struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 0, cookie) + match + bytes(2) + frame)

    def remove(self, keys):
        for key in list(keys):
            self.tell(11, struct.pack("!Q32x", self.flows.pop(key).cookie) + key[1])

    def handle(self, kind, xid, body):
        """Return the replies to a message."""
        if not self.before(kind, body):
            return []
        if kind == 20:
            self.log.append((self.name, "barrier", None))
        if kind in (2, 20):
            return [message(kind + 1, xid, body)]
        if kind == 5:
            return [message(6, xid, struct.pack("!QIBB2xII", self.dpid, 0, 1, 0, 0, 0))]
        if kind == 13:
            self.on_packet_out(int.from_bytes(body[20:24]), body[32:])
        if kind == 18:
            return self._describe(xid, int.from_bytes(body[:2]), body[8:])
        error = {14: self._flow_mod, 29: self._meter_mod}.get(kind, lambda _: None)(body)
        return [message(1, xid, struct.pack("!HH", *error) + body[:64])] if error else []

    def _flow_mod(self, body):
        cookie, mask, _, command, _, _, priority = struct.unpack_from("!QQBBHHH", body)
        end = 40 + (int.from_bytes(body[42:44]) + 7) // 8 * 8
        key, instructions = (priority, body[40:end]), body[end:]
        self.log.append((self.name, "add" if command == ADD else "delete", cookie))
        if command != ADD:
            named = (k for k in list(self.flows) if command == DELETE or k == key)
            return self.remove(k for k in named if self.flows[k].cookie & mask == cookie & mask)
        if instructions[:2] == b"\0\6" and int.from_bytes(instructions[4:8]) not in self.meters:
            return 12, 3
        if key not in self.flows and len(self.flows) >= self.capacity:
            return 5, 1
        self.flows[key] = Flow(cookie, instructions)
        return None

    def _meter_mod(self, body):
        command, flags, number = struct.unpack_from("!HHI", body)
        self.log.append((self.name, ("add meter", "change meter", "delete meter")[command], number))
        if command == 2:
            self.meters.pop(number, None)
            use = struct.pack("!HHI", 6, 8, number)
            return self.remove(key for key, flow in self.flows.items() if flow.instructions[:8] == use)
        if (number in self.meters) != bool(command):
            return 12, 3 if command else 1
        if not command and len(self.meters) >= self.meter_capacity:
            return 12, 10
        self.meters[number] = flags, body[8:]
        return None

    def _describe(self, xid, kind, body):
        items = []
        if kind == 1:
            cookie, mask = struct.unpack_from("!QQ", body, 16)
            for (priority, match), flow in list(self.flows.items()):
                if flow.cookie & mask == cookie & mask:
                    rest = match + flow.instructions
                    items.append(struct.pack("!H10xH10xQQQ", 48 + len(rest), priority, flow.cookie, 3, 300) + rest)
        elif kind == 9:
            items = [struct.pack("!4sH34xQQ", body[:4], 56, 1, 100)]
        elif kind == 10:
            items = [struct.pack("!HHI", 24, flags, n) + band for n, (flags, band) in list(self.meters.items())]
        elif kind == 11 and not self.meter_capacity:
            return [message(1, xid, struct.pack("!HH", 1, 2))]
        elif kind == 11:
            items = [struct.pack("!III4x", self.meter_capacity, 2, 15)]
        elif kind == 13:
            items = [_port(number, up) for number, up in self.ports.items()]
        parts = [b"".join(items[start : start + 20]) for start in range(0, len(items) or 1, 20)]
        return [message(19, xid, struct.pack("!HH4x", kind, n < len(parts)) + p) for n, p in enumerate(parts, 1)]


class Line:
    """One connection to a FakeSwitch, in the shape that the framework gives."""

    def __init__(self, switch):
        self._switch, self._queue = switch, queue.Queue()
        self.open, self.ended = True, threading.Event()

    def attach(self, receive, on_end):
        self._receive, self._on_end = receive, on_end
        threading.Thread(target=self._run, daemon=True).start()

    def write(self, data):
        self._queue.put(data)

    def hang_up(self):
        self.open = False
        self._queue.put(b"")

    def deliver(self, data):
        if self.open:
            self._receive(data[1], int.from_bytes(data[4:8]), data)

    def _run(self):
        while self.open:
            for item in split(self._queue.get()):
                for reply in self._switch.handle(*item) if self.open else ():
                    self.deliver(reply)
        self._on_end()
        self.ended.set()
