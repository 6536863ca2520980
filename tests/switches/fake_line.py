"""A connection between a FakeSwitch and the controller, in the shape that the framework gives, moved by hand."""

from collections import deque

from os_ken.ofproto import ofproto_parser, ofproto_protocol

from tests.switches.fake_switch import BARRIER, PACKET_IN, PORT_STATUS, split


class Line(ofproto_protocol.ProtocolDesc):
    """Both the Datapath and its Transport. A message takes ``delay`` seconds each way, and waits while ``frozen``."""

    def __init__(self, switch, switching, clock):
        super().__init__(4)
        self.id, self.socket, self.xid, self.address = switch.dpid, self, 0, ("127.0.0.1", 40000)
        self.intercept = lambda kind, xid, data: False
        self.switch, self._switching, self._clock = switch, switching, clock
        self.down, self.up = deque(), deque()  # (when it arrives, the message)
        self.delay, self.frozen, self.open = 0.0005, False, True
        switch.line = self
        switching.on_connect(self)

    def set_xid(self, message):
        self.xid += 1
        message.set_xid(self.xid)

    def send_msg(self, message):
        if message.xid is None:
            self.set_xid(message)
        message.serialize()
        self.sendall(message.buf)

    def sendall(self, data):
        self.down.extend((self._clock() + self.delay, item) for item in split(data))

    def deliver(self, data):
        self.up.append((self._clock() + self.delay, data))

    def hang_up(self):
        if self.open:
            self.open, self.switch.line = False, None
            self._switching.on_disconnect(self)

    def next_time(self):
        """Return when there is next something to do, or None."""
        times = [queue[0][0] for queue in (self.down, self.up) if queue]
        return min(times) if times and self.open and not self.frozen else None

    def step(self, rng=None):
        """Move one message that is due. With ``rng``, the switch takes any of those before the next barrier."""
        now = self._clock()
        if (
            self.up
            and self.up[0][0] <= now
            and not (rng and self.down and self.down[0][0] <= now and rng.random() < 0.5)
        ):
            self._to_controller(self.up.popleft()[1])
            return None
        free = 0
        while rng and free < len(self.down) and self.down[free][0] <= now and self.down[free][1][0] != BARRIER:
            free += 1
        index = rng.randrange(free) if free else 0
        _, item = self.down[index]
        del self.down[index]
        for reply in self.switch.handle(*item):
            self.deliver(reply)
        return item[0]

    def _to_controller(self, data):
        version, kind, length, xid = ofproto_parser.header(data)
        if not self.intercept(kind, xid, data):
            handlers = {PACKET_IN: self._switching.on_packet_in, PORT_STATUS: self._switching.on_port_status}
            handlers.get(kind, self._switching.on_reply)(ofproto_parser.msg(self, version, kind, length, xid, data))
