"""An OpenFlow 1.3 switch in memory. It reads the messages for itself, and can be full, picky or forgetful."""

import socket
import struct
from typing import NamedTuple

from ryu_app.rules.flows import OFPP_CONTROLLER, Rule
from ryu_app.rules.identifiers import BASE_COOKIE, LEARNT_PREFIX

ERROR, ECHO, FEATURES, GET_CONFIG, SET_CONFIG, PACKET_IN, FLOW_REMOVED, PORT_STATUS = 1, 2, 5, 7, 9, 10, 11, 12
PACKET_OUT, FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER, METER_MOD = 13, 14, 15, 18, 20, 29
TABLE = 0xFFFFFFF9
ADD, MODIFY, DELETE, DELETE_STRICT = 0, 1, 2, 4
TABLE_FULL, BAD_MATCH, BAD_EXPERIMENTER, BAD_GROUP, BAD_TABLE = (5, 1), (4, 8), (2, 2), (2, 9), (5, 2)
METER_EXISTS, INVALID_METER, UNKNOWN_METER, OUT_OF_METERS = (12, 1), (12, 2), (12, 3), (12, 10)
_FIELDS = {0: "in_port", 3: "eth_dst", 4: "eth_src", 5: "eth_type", 8: "ip_dscp", 10: "ip_proto", 21: "arp_op"}
_FIELDS |= dict(enumerate(("ipv4_src", "ipv4_dst", "tcp_src", "tcp_dst", "udp_src", "udp_dst", "sctp_src"), 11))
_FIELDS |= {18: "sctp_dst", 22: "arp_spa", 23: "arp_tpa", 26: "ipv6_src", 27: "ipv6_dst", 29: "icmpv6_type"}
_FIELDS |= {2: "metadata", 6: "vlan_vid", 7: "vlan_pcp", 19: "icmpv4_type", 31: "ipv6_nd_target", 42: "tcp_flags"}
_EXTENSIONS = {26: "ip_frag", 105: "ct_state", 107: "ct_mark"}


class Flow(NamedTuple):
    rule: Rule
    body: bytes  # its match and instructions, as they came


class Flows(dict):
    """A switch's flows, which remembers the rules that can match at each port: walks spend their time in lookups."""

    def __init__(self, flows=()):
        super().__init__(flows)
        self._at = {}

    def at(self, table, port):
        """Return the same list for as long as those rules stay the same."""
        if (table, port) not in self._at:
            rules = (flow.rule for key, flow in self.items() if key[0] == table)
            self._at[table, port] = [rule for rule in rules if dict(rule.match[:1]).get("in_port", port) == port]
        return self._at[table, port]

    def _forget(self, key):
        port = dict(key[2]).get("in_port")
        self._at = {at: rules for at, rules in self._at.items() if at[0] != key[0] or port not in (None, at[1])}

    def __setitem__(self, key, flow):
        self._forget(key)
        super().__setitem__(key, flow)

    def __delitem__(self, key):
        self._forget(key)
        super().__delitem__(key)


def message(kind, xid, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def split(data):
    start = 0
    while start < len(data):
        _, kind, length, xid = struct.unpack_from("!BBHI", data, start)
        yield kind, xid, bytes(data[start + 8 : (start := start + length)])


def _name(header):
    return _FIELDS[header[2] >> 1] if header[0] else _EXTENSIONS.get(header[2] >> 1, f"reg{header[2] >> 1}")


def _field(data):
    name, masked, value = _name(data), data[2] & 1, data[8 if data[0] == 0xFF else 4 : 4 + data[3]]
    value, mask = (value[: len(value) // 2], int.from_bytes(value[len(value) // 2 :])) if masked else (value, None)
    if name.startswith("ipv") or name in ("arp_spa", "arp_tpa"):
        address = socket.inet_ntop(socket.AF_INET if len(value) == 4 else socket.AF_INET6, value)
        return name, f"{address}/{mask.bit_count()}" if masked else address
    return name, (int.from_bytes(value), mask) if masked else int.from_bytes(value)


def _records(data):
    while data:
        kind, length = struct.unpack_from("!HH", data)
        yield kind, data[4:length]
        data = data[length:]


def _action(kind, body):
    if kind == 25:
        return "set_field", *_field(body)
    if kind in (17, 18):
        return ("push_vlan", int.from_bytes(body[:2])) if kind == 17 else ("pop_vlan",)
    if kind == 0xFFFF and body[:6] == bytes.fromhex("00002320000e"):
        return "resubmit", body[8]
    if kind == 0xFFFF and body[:6] == bytes.fromhex("000023200023"):
        commits, table, helper = struct.unpack_from("!H6xB3xH", body, 6)
        return "ct", table, bool(commits), _field(body[24:])[1] if body[20:] else 0, helper
    if kind == 0xFFFF and body[:6] == bytes.fromhex("00002320000a"):
        return "multipath", _name(body[24:]), int.from_bytes(body[14:16]) + 1
    if kind == 0xFFFF and body[:6] == bytes.fromhex("00002320002d"):
        seconds, cookie, table, after_fin, most = struct.unpack_from("!H2xQ2xBxH2xI", body, 8)
        if not after_fin:
            return "learn_source", table
        fields = tuple(_name(body[at:]) for at in range(38, len(body) - 12, 14))
        return "learn_connection", table, cookie, fields, seconds, after_fin, most
    if kind == 0xFFFF and (count := int.from_bytes(body[8:10])) % 8:
        source, target = struct.unpack_from("!HH", body, 10)
        return "copy_bits", (_name(body[16:]), source), (_name(body[20:]), target), count
    return {0: "output", 22: "group", 0xFFFF: "copy_field"}[kind], int.from_bytes(body[:4])


def _rule(dpid, body):
    cookie, _, table, _, _, _, priority = struct.unpack_from("!QQBBHHH", body)
    length, fields, at = int.from_bytes(body[42:44]), [], 44
    while at < 40 + length:
        fields.append(_field(body[at:]))
        at += 4 + body[at + 3]
    steps = dict(_records(body[40 + (length + 7) // 8 * 8 :]))
    actions = tuple(_action(*each) for each in _records(steps.get(4, b"")[4:]))
    meter, goto = int.from_bytes(steps.get(6, b"")), steps.get(1, b"\0")[0]
    metadata = struct.unpack("!4xQQ", steps[2]) if 2 in steps else None
    return Rule(dpid, table, priority, tuple(fields), cookie, actions, meter or None, goto or None, metadata)


def _asked_for(body, every):
    return list(every) if body[:4] == b"\xff" * 4 else [int.from_bytes(body[:4])]


class FakeSwitch:
    """``log`` is shared between switches, and gets (name, what, rule or id) for each change and barrier."""

    def __init__(self, name, dpid, ports, log):
        self.name, self.dpid, self.log = name, dpid, log
        self.ports = dict.fromkeys(ports, True)
        self.port_names = {}  # by number; the others are called as Mininet would
        self.flows, self.meters, self.groups, self.config = Flows(), {}, {}, (0, 0)
        self.capacity = self.meter_capacity = 10**9  # of all tables together, and of the meters
        self.resubmits = True
        self.tables, self.max_meter, self.meter_flags, self.copies_fields, self.fragment_modes = (
            254,
            10**6,
            15,
            True,
            (0, 3),
        )
        self.refuse = lambda rule: None  # returns an error
        self.on_packet_out = lambda port, frame: None
        self.line = None
        self.lines, self.generation, self.has_roles = [], None, True  # for several controllers
        self.dumps = 0
        self.group_types, self.group_capacity = 0b1111, 10**9
        self.blocked = set()  # the ports that spanning tree blocks, of which it says nothing
        self.live = set()  # the ports that it marks so
        self.learnt = 0  # how many open connections it counts on any walk
        self.packets = lambda rule: 3
        self.received = lambda port: (0, 0)  # packets and bytes
        self.sent = lambda port: (0, 0, 0)  # the same, and the packets that it dropped
        self.octets = lambda rule: 300
        self.metered = lambda number: (1000, 100)  # the bytes that a meter was given, and those that it dropped

    def rules(self, table=None):
        return [flow.rule for flow in list(self.flows.values()) if table in (None, flow.rule.table)]

    def buckets(self, number):
        """Return the watched port and the actions of each of a group's buckets."""
        data, found = self.groups[number][1], []
        while data:
            length, _, port = struct.unpack_from("!HHI", data)
            found.append((port, tuple(_action(*each) for each in _records(data[16:length]))))
            data = data[length:]
        return found

    def tell(self, kind, body):
        if self.line:
            self.line.deliver(message(kind, 0, body))

    def port_name(self, number):
        return self.port_names.get(number, f"{self.name}-eth{number}")

    def _port(self, number, config=0):
        state = (not self.ports[number]) | 4 * (number in self.live)
        return struct.pack("!I4xHI2x16sII24x", number, 0x0200, number, self.port_name(number).encode(), config, state)

    def set_port(self, number, up, config=0):
        self.ports[number] = up
        self.tell(PORT_STATUS, struct.pack("!B7x", 2) + self._port(number, config))

    def add_port(self, number, name):
        self.ports[number], self.port_names[number] = True, name
        self.tell(PORT_STATUS, struct.pack("!B7x", 0) + self._port(number))

    def delete_port(self, number):
        self.tell(PORT_STATUS, struct.pack("!B7x", 1) + self._port(number))
        del self.ports[number]

    def packet_in(self, port, frame, cookie=BASE_COOKIE):
        match = struct.pack("!HHII4x", 1, 12, 0x80000004, port)
        self.tell(PACKET_IN, struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 0, cookie) + match + bytes(2) + frame)

    def take(self, port, frame):
        """Take a probe in by a port, and send it up if a rule says so. Return that rule's actions."""
        if port in self.blocked:
            return ()
        fields = {"in_port": port, "eth_dst": int.from_bytes(frame[:6]), "eth_src": int.from_bytes(frame[6:12])}
        fields |= {"eth_type": int.from_bytes(frame[12:14])}
        if fields["eth_type"] == 0x0800:
            fields |= {"ip_proto": frame[23], "ipv4_dst": socket.inet_ntoa(frame[30:34])}
            fields["udp_dst"] = int.from_bytes(frame[36:38])
        fitting = [rule for rule in self.rules(0) if rule.cookie == BASE_COOKIE and fields.items() >= set(rule.match)]
        actions = max(fitting, key=lambda rule: rule.priority).actions if fitting else ()
        if actions == (("output", OFPP_CONTROLLER),):
            self.packet_in(port, frame)
        return actions

    def remove(self, keys):
        for key in list(keys):
            flow = self.flows[key]
            del self.flows[key]
            match = flow.body[: (int.from_bytes(flow.body[2:4]) + 7) // 8 * 8]
            self.tell(FLOW_REMOVED, struct.pack("!Q32x", flow.rule.cookie) + match)

    def remove_meter(self, number):
        """As Open vSwitch does under OpenFlow 1.3, say nothing of the rules that go with it."""
        self.meters.pop(number, None)
        self.flows = Flows((key, flow) for key, flow in self.flows.items() if flow.rule.meter != number)

    def reboot(self):
        self.flows, self.meters, self.groups, self.config = Flows(), {}, {}, (0, 0)

    def handle(self, kind, xid, body):
        """Return the replies to a message."""
        if kind == BARRIER:
            self.log.append((self.name, "barrier", None))
        if kind in (ECHO, BARRIER):
            return [message(kind + 1, xid, body)]
        if kind == FEATURES:
            return [message(kind + 1, xid, struct.pack("!QIBB2xII", self.dpid, 0, self.tables, 0, 0, 0))]
        if kind == GET_CONFIG:
            return [message(kind + 1, xid, struct.pack("!HH", *self.config))]
        if kind == PACKET_OUT and int.from_bytes(body[20:24]) == TABLE:
            self.take(int.from_bytes(body[4:8]), body[32:])
        elif kind == PACKET_OUT and int.from_bytes(body[20:24]) == OFPP_CONTROLLER:
            if (port := int.from_bytes(body[4:8])) not in self.blocked:
                self.packet_in(port, body[32:], 2**64 - 1)
        elif kind == PACKET_OUT and int.from_bytes(body[20:24]) not in self.blocked:
            self.on_packet_out(int.from_bytes(body[20:24]), body[32:])
        if kind == MULTIPART:
            return self._describe(xid, int.from_bytes(body[:2]), body[8:])
        changes = {SET_CONFIG: self._set_config, FLOW_MOD: self._flow_mod}
        changes |= {METER_MOD: self._meter_mod, GROUP_MOD: self._group_mod}
        error = changes.get(kind, lambda _: None)(body)
        return [message(ERROR, xid, struct.pack("!HH", *error) + message(kind, xid, body)[:64])] if error else []

    def _set_config(self, body):
        if int.from_bytes(body[:2]) not in self.fragment_modes:
            return 10, 0
        self.config = struct.unpack("!HH", body)
        return None

    def _flow_mod(self, body):
        rule, command, mask = _rule(self.dpid, body), body[17], int.from_bytes(body[8:16])
        key = rule.table, rule.priority, frozenset(rule.match)
        self.log.append((self.name, "add" if command == ADD else "delete", rule))
        if command != ADD:
            assert command == DELETE_STRICT
            return self.remove([key] if key in self.flows and self.flows[key].rule.cookie & mask == rule.cookie else [])
        if rule.meter and rule.meter not in self.meters:
            return INVALID_METER  # as Open vSwitch has it
        if any(verb.startswith("copy_") for verb, *_ in rule.actions) and not self.copies_fields:
            return BAD_EXPERIMENTER
        if max(rule.table, rule.goto or 0) >= self.tables:
            return BAD_TABLE
        if any(verb == "resubmit" for verb, *_ in rule.actions) and not self.resubmits:
            return BAD_EXPERIMENTER
        if any(verb == "group" and rest[0] not in self.groups for verb, *rest in rule.actions):
            return BAD_GROUP
        if error := self.refuse(rule):
            return error
        if key not in self.flows and len(self.flows) >= self.capacity:
            return TABLE_FULL
        self.flows[key] = Flow(rule, body[40:])
        return None

    def _meter_mod(self, body):
        command, flags, number = struct.unpack_from("!HHI", body)
        self.log.append((self.name, ("add meter", "change meter", "delete meter")[command], number))
        if command == DELETE:
            return self.remove_meter(number)
        if number > self.max_meter:
            return INVALID_METER
        if flags & ~self.meter_flags:
            return 12, 5
        if (number in self.meters) != (command == MODIFY):
            return UNKNOWN_METER if command == MODIFY else METER_EXISTS
        if command == ADD and len(self.meters) >= self.meter_capacity:
            return OUT_OF_METERS
        self.meters[number] = flags, body[8:]
        return None

    def _group_mod(self, body):
        command, kind, number = struct.unpack_from("!HBxI", body)
        self.log.append((self.name, ("add group", "change group", "delete group")[command], number))
        if command == DELETE:
            self.groups.pop(number, None)
            return self.remove(key for key, flow in self.flows.items() if ("group", number) in flow.rule.actions)
        if not self.copies_fields:
            return BAD_EXPERIMENTER
        if (number in self.groups) != (command == MODIFY):
            return 6, 8 * command
        if not self.group_types >> kind & 1 or (command == ADD and len(self.groups) >= self.group_capacity):
            return 6, 3
        self.groups[number] = kind, body[8:]
        return None

    def _describe(self, xid, kind, body):
        items = []
        if kind == 1:
            cookie, mask = struct.unpack_from("!QQ", body, 16)
            self.dumps += not mask
            for rule, rest in list(self.flows.values()):
                if rule.cookie & mask == cookie & mask and body[0] in (0xFF, rule.table):
                    head = 48 + len(rest), rule.table, rule.priority, rule.cookie, self.packets(rule), self.octets(rule)
                    items.append(struct.pack("!HB9xH10xQQQ", *head) + rest)
        elif kind == 2:
            cookie, mask = struct.unpack_from("!QQ", body, 16)
            count = sum(rule.cookie & mask == cookie & mask for rule in self.rules())
            items = [struct.pack("!16xI4x", count + self.learnt * (not mask or cookie >> 32 == LEARNT_PREFIX >> 32))]
        elif kind == 4:
            for port in _asked_for(body, self.ports):
                (got, got_bytes), (sent, sent_bytes, lost) = self.received(port), self.sent(port)
                items.append(struct.pack("!I4xQQQQ8xQ56x", port, got, sent, got_bytes, sent_bytes, lost))
        elif kind == 7:
            items = [
                struct.pack("!HBxI", 8 + len(rest), sort, n) + rest for n, (sort, rest) in list(self.groups.items())
            ]
        elif kind == 8:
            items = [struct.pack("!II4I16x", self.group_types, 0, *[self.group_capacity] * 4)]
        elif kind == 9:
            for number in _asked_for(body, self.meters):
                given, dropped = self.metered(number)
                items.append(struct.pack("!IH18xQ8xQQ", number, 56, given, dropped // 100, dropped))
        elif kind == 10:
            items = [struct.pack("!HHI", 24, flags, n) + band for n, (flags, band) in list(self.meters.items())]
        elif kind == 11 and not self.max_meter:
            return [message(ERROR, xid, struct.pack("!HH", 1, 2))]
        elif kind == 11:
            items = [struct.pack("!IIIB3x", self.max_meter, 2, self.meter_flags, 1)]
        elif kind == 13:
            items = [self._port(number) for number in self.ports]
        parts = [b"".join(items[start : start + 20]) for start in range(0, len(items) or 1, 20)]
        return [message(19, xid, struct.pack("!HH4x", kind, n < len(parts)) + p) for n, p in enumerate(parts, 1)]
