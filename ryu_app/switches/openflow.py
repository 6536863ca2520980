"""OpenFlow 1.3 messages straight from and to plain data, at a tenth of the cost of the frameworks' classes."""

from __future__ import annotations

import socket
import struct
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from ryu_app.rules.compiler import CONTROLLER, Fields, Meter, Rule

VERSION = 4
HEADER = struct.Struct("!BBHI")
_ANY, _ALL_BITS, _WHOLE_PACKET = 0xFFFFFFFF, 2**64 - 1, 0xFFFF
_ADD, _MODIFY, _DELETE_METER, _DELETE, _DELETE_STRICT = range(5)
_SEND_FLOW_REMOVED = 1
_KBPS, _BURST, _STATS = 1, 4, 8
_DROP_BAND = 1

_FLOW_MOD = struct.Struct("!BBHIQQBBHHHIIIH2x")
_FLOW_STATS = struct.Struct("!HB9xH10xQQQ")
_METER_MOD = struct.Struct("!BBHIHHI")
_BAND = struct.Struct("!HHII4x")
_OUTPUT = struct.Struct("!HHIH6x")
_TWO_SHORTS = struct.Struct("!HH")

# name: (number, bytes)
_OXM = {
    "in_port": (0, 4),
    "eth_dst": (3, 6),
    "eth_src": (4, 6),
    "eth_type": (5, 2),
    "ip_dscp": (8, 1),
    "ip_proto": (10, 1),
    "ipv4_src": (11, 4),
    "ipv4_dst": (12, 4),
    "tcp_src": (13, 2),
    "tcp_dst": (14, 2),
    "udp_src": (15, 2),
    "udp_dst": (16, 2),
    "sctp_src": (17, 2),
    "sctp_dst": (18, 2),
    "ipv6_src": (26, 16),
    "ipv6_dst": (27, 16),
    "icmpv6_type": (29, 1),
}

RuleKey = tuple[int, frozenset[bytes]]  # priority and match: a table holds one rule for each


class Type(IntEnum):
    """The message types that Pathfold sends or reads."""

    ERROR = 1
    ECHO_REQUEST = 2
    PACKET_IN = 10
    FLOW_REMOVED = 11
    PORT_STATUS = 12
    PACKET_OUT = 13
    FLOW_MOD = 14
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    METER_MOD = 29


Question = tuple[Type, bytes]  # a request that is answered, less its header
BARRIER: Question = Type.BARRIER_REQUEST, b""
ECHO: Question = Type.ECHO_REQUEST, b""


class Flow(NamedTuple):
    """A rule as a switch reports it."""

    key: RuleKey
    cookie: int
    effect: frozenset[bytes]
    match: bytes
    packets: int
    octets: int


class Error(NamedTuple):
    """An OpenFlow error."""

    type: int
    code: int


TABLE_FULL, METER_EXISTS, OUT_OF_METERS, INVALID_METER = Error(5, 1), Error(12, 1), Error(12, 10), Error(12, 2)


def message(kind: Type, xid: int, body: bytes = b"") -> bytes:
    """Return a whole message."""
    return HEADER.pack(VERSION, kind, 8 + len(body), xid) + body


@lru_cache(maxsize=4096)
def _oxm(field: tuple[str, Any]) -> bytes:
    name, value = field
    number, size = _OXM[name]
    if isinstance(value, str):
        data = socket.inet_pton(socket.AF_INET if size == 4 else socket.AF_INET6, value)
    elif isinstance(value, tuple):
        data = value[0].to_bytes(size) + value[1].to_bytes(size)
    else:
        data = value.to_bytes(size)
    return bytes((0x80, 0, number << 1 | isinstance(value, tuple), len(data))) + data


def _match(fields: Fields) -> bytes:
    data = b"".join(map(_oxm, fields))
    return _TWO_SHORTS.pack(1, 4 + len(data)) + data + bytes(-(4 + len(data)) % 8)


_EVERY_PACKET = _match(())
_SET_MACS = struct.Struct("!HH10s2xHH10s2x")


def _instructions(rule: Rule, metered: bool) -> list[bytes]:
    found = [struct.pack("!HHI", 6, 8, rule.meter)] if metered and rule.meter else []
    if rule.out_port:
        actions = _OUTPUT.pack(0, 16, rule.out_port, _WHOLE_PACKET if rule.out_port == CONTROLLER else 0)
        if macs := rule.macs:
            actions = _SET_MACS.pack(25, 16, _oxm(("eth_src", macs[0])), 25, 16, _oxm(("eth_dst", macs[1]))) + actions
        found.append(struct.pack("!HH4x", 4, 8 + len(actions)) + actions)
    return found


def rule_key(rule: Rule) -> RuleKey:
    """Return what ``Flow.key`` is for this rule."""
    return rule.priority, frozenset(map(_oxm, rule.match))


def is_rule(flow: Flow | None, rule: Rule, metered: bool) -> bool:
    """Return whether the flow found under a rule's key is that rule."""
    return flow is not None and flow.cookie == rule.cookie and flow.effect == frozenset(_instructions(rule, metered))


def _flow_mod(xid: int, command: int, cookie: int, priority: int, rest: bytes) -> bytes:
    mask, flags = (0, _SEND_FLOW_REMOVED) if command == _ADD else (_ALL_BITS, 0)
    head = VERSION, 14, _FLOW_MOD.size + len(rest), xid
    return _FLOW_MOD.pack(*head, cookie, mask, 0, command, 0, 0, priority, _ANY, _ANY, _ANY, flags) + rest


def add_rule(xid: int, rule: Rule, metered: bool) -> bytes:
    """Add a rule to table 0, without its meter unless ``metered``. The switch will tell if it is removed."""
    return _flow_mod(
        xid, _ADD, rule.cookie, rule.priority, b"".join([_match(rule.match), *_instructions(rule, metered)])
    )


def delete_cookie(xid: int, cookie: int) -> bytes:
    """Delete the rules that have a cookie."""
    return _flow_mod(xid, _DELETE, cookie, 0, _EVERY_PACKET)


def delete_flow(xid: int, flow: Flow) -> bytes:
    """Delete one reported rule."""
    return _flow_mod(xid, _DELETE_STRICT, flow.cookie, flow.key[0], flow.match)


def meter_setting(meter: Meter) -> tuple[int, bytes]:
    """Return a meter's flags and bands, as ``meter_settings`` reports them."""
    return _KBPS | _BURST | _STATS, _BAND.pack(_DROP_BAND, _BAND.size, meter.rate, meter.burst)


def set_meter(xid: int, meter: Meter, exists: bool = False) -> bytes:
    """Add a meter, or change one that exists."""
    flags, band = meter_setting(meter)
    return _METER_MOD.pack(VERSION, Type.METER_MOD, 32, xid, _MODIFY if exists else _ADD, flags, meter.id) + band


def delete_meter(xid: int, number: int) -> bytes:
    """Delete a meter, and with it any rule that uses it."""
    return _METER_MOD.pack(VERSION, Type.METER_MOD, 16, xid, _DELETE_METER, 0, number)


def packet_out(xid: int, port: int, frame: bytes) -> bytes:
    """Send a frame out of a port."""
    return message(
        Type.PACKET_OUT, xid, struct.pack("!IIH6x", _ANY, CONTROLLER, 16) + _OUTPUT.pack(0, 16, port, 0) + frame
    )


def _multipart(kind: int, body: bytes = b"") -> Question:
    return Type.MULTIPART_REQUEST, struct.pack("!HH4x", kind, 0) + body


METER_SETTINGS, METER_FEATURES, PORTS = _multipart(10, struct.pack("!I4x", _ANY)), _multipart(11), _multipart(13)


def flows_question(cookie: int, mask: int = _ALL_BITS) -> Question:
    """Ask for the rules in table 0 that have a cookie."""
    return _multipart(1, struct.pack("!B3xII4xQQ", 0, _ANY, _ANY, cookie, mask) + _EVERY_PACKET)


def meter_drops_question(number: int) -> Question:
    """Ask for a meter's counts."""
    return _multipart(9, struct.pack("!I4x", number))


def multipart_body(data: bytes) -> tuple[bytes, bool]:
    """Return the body of a multipart reply, and whether more follow."""
    return data[16:], bool(data[11] & 1)


def _items(body: bytes, length_at: int) -> Iterator[bytes]:
    """Split a run of structures that state their own length."""
    start = 0
    while start < len(body):
        length = body[start + length_at] << 8 | body[start + length_at + 1]
        if length < 4:
            raise ValueError("a structure is shorter than its header")
        yield body[start : start + length]
        start += length


def flow_items(body: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield (cookie, data for ``read_flow``) for each rule in a reply."""
    return ((int.from_bytes(item[24:32]), item) for item in _items(body, 0))


def _read_match(data: bytes, start: int) -> tuple[list[bytes], int]:
    """Return the fields of the match at ``start``, and where its padding ends."""
    length = _TWO_SHORTS.unpack_from(data, start)[1]
    fields, at = [], start + 4
    while at < start + length:
        fields.append(data[at : (at := at + 4 + data[at + 3])])
    return fields, start + length + -length % 8


def read_flow(item: bytes) -> Flow:
    """Return one rule of a reply."""
    _, _, priority, cookie, packets, octets = _FLOW_STATS.unpack_from(item)
    fields, end = _read_match(item, 48)
    return Flow((priority, frozenset(fields)), cookie, frozenset(_items(item[end:], 2)), item[48:end], packets, octets)


def meter_settings(body: bytes) -> Iterator[tuple[int, tuple[int, bytes]]]:
    """Yield (id, setting) for each meter in a reply."""
    return ((int.from_bytes(item[4:8]), (int.from_bytes(item[2:4]), item[8:])) for item in _items(body, 0))


def meter_drops(body: bytes) -> tuple[int, int]:
    """Return the packets and bytes that a meter has dropped."""
    return struct.unpack_from("!QQ", body, 40) if len(body) >= 56 else (0, 0)


def meter_capacity(body: bytes) -> int:
    """Return how many meters of the kind that Pathfold uses a switch has."""
    count, bands, abilities = struct.unpack_from("!III", body) if len(body) >= 12 else (0, 0, 0)
    return count if bands >> _DROP_BAND & 1 and abilities & _KBPS else 0


def port_states(body: bytes) -> Iterator[tuple[int, bool]]:
    """Yield (number, whether it is up) for each port description."""
    for number, config, state in struct.iter_unpack("!I28xII24x", body):
        yield number, not (config | state) & 1


def read_port_status(data: bytes) -> tuple[int, bool | None]:
    """Return a port's number, and whether it is up; None if it is gone."""
    number, up = next(port_states(data[16:80]))
    return number, None if data[8] == 1 else up


def read_packet_in(data: bytes) -> tuple[int, int, bytes]:
    """Return the cookie of the rule that sent a frame, its in port, and the frame."""
    fields, end = _read_match(data, 24)
    port = next((int.from_bytes(field[4:]) for field in fields if field[:3] == b"\x80\0\0"), 0)
    return int.from_bytes(data[16:24]), port, data[end + 2 :]


def read_flow_removed(data: bytes) -> int:
    """Return the cookie of a removed rule."""
    return int.from_bytes(data[8:16])


def read_error(data: bytes) -> Error:
    """Return the error in a message."""
    return Error(*_TWO_SHORTS.unpack_from(data, 8))
