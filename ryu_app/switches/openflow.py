"""The hot OpenFlow 1.3 messages, straight from and to plain data, at a tenth of the cost of the frameworks' classes.

They are those that carry rules, groups and meters, in either direction, the barriers and errors that answer them,
and probes. Every other message goes through the framework's parser. Constants have the specification's names.
"""

from __future__ import annotations

import socket
import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from ryu_app.model.addresses import span
from ryu_app.rules.flows import OFPP_ANY, OFPP_CONTROLLER, Action, Fields, Group, Meter, Rule, RuleKey, copy_bits
from ryu_app.rules.identifiers import CONNECTION_ZONE, COOKIE_MASK, COOKIE_PREFIX, LEARNT_PREFIX

OFP_VERSION = 4
OFPT_ERROR, OFPT_FLOW_REMOVED, OFPT_FLOW_MOD, OFPT_GROUP_MOD, OFPT_METER_MOD = 1, 11, 14, 15, 29
OFPT_MULTIPART_REQUEST, OFPT_MULTIPART_REPLY, OFPT_BARRIER_REQUEST, OFPT_BARRIER_REPLY = 18, 19, 20, 21
OFPMP_FLOW, OFPMP_AGGREGATE, OFPMP_GROUP_DESC, OFPMP_METER_CONFIG = 1, 2, 7, 10
OFPMP_GROUP_FEATURES, OFPMP_METER = 8, 9
OFPT_PACKET_IN, OFPT_PACKET_OUT, OFPMP_PORT_STATS, OFPP_TABLE = 10, 13, 4, 0xFFFFFFF9
OFPMPF_REPLY_MORE = 1
OFPFC_ADD, OFPFC_DELETE_STRICT = 0, 4
OFPFF_SEND_FLOW_REM = 1
OFPMC_ADD, OFPMC_MODIFY, OFPMC_DELETE = 0, 1, 2
OFPGC_ADD, OFPGC_MODIFY, OFPGC_DELETE = 0, 1, 2
OFPGT_ALL, OFPGT_INDIRECT, OFPGT_FF = 0, 2, 3
OFPMF_KBPS, OFPMF_BURST, OFPMF_STATS = 1, 4, 8
OFPMBT_DROP = 1
OFPIT_GOTO_TABLE, OFPIT_WRITE_METADATA, OFPIT_APPLY_ACTIONS, OFPIT_METER = 1, 2, 4, 6
OFPAT_OUTPUT, OFPAT_GROUP, OFPAT_SET_FIELD, OFPAT_EXPERIMENTER = 0, 22, 25, 0xFFFF
OFPAT_PUSH_VLAN, OFPAT_POP_VLAN = 17, 18
ONF_EXPERIMENTER_ID, ONFACT_ET_COPY_FIELD = 0x4F4E4600, 3200  # the ONF's extension 320 to OpenFlow 1.3
NX_EXPERIMENTER_ID, NXAST_RESUBMIT_TABLE, NX_IN_PORT = 0x2320, 14, 0xFFF8
NXAST_MULTIPATH, NX_HASH_FIELDS_SYMMETRIC_L3L4_UDP, NX_MP_ALG_MODULO_N, NXAST_CT = 10, 3, 0, 35
NXAST_LEARN2, NX_LEARN_F_DELETE_LEARNED = 45, 2
# What a learnt rule is made of. Each part has its kind and width, and the NXM header and offset of each field.
_LEARNT_SOURCE = bytes.fromhex(
    "000c 00000802 0000 00000802 0000"  # match the VLAN id
    "0030 00000406 0000 00000206 0000"  # match the source as the destination
    "1010 00000002 0000"  # output to the in port
)
OFPMT_OXM, OFPXMC_OPENFLOW_BASIC, OFPXMC_EXPERIMENTER, NXM_1_CLASS = 1, 0x8000, 0xFFFF, 1
OFPTT_ALL, OFPCML_NO_BUFFER = 0xFF, 0xFFFF
UNCOUNTED = 2**64 - 1  # the value of a counter that a switch does not keep
OFP_NO_BUFFER = OFPG_ANY = OFPM_ALL = 0xFFFFFFFF
OFPET_BAD_REQUEST, OFPBRC_IS_SLAVE = 1, 10
OFPET_BAD_ACTION, OFPBAC_BAD_OUT_GROUP = 2, 9
OFPET_FLOW_MOD_FAILED, OFPFMFC_TABLE_FULL = 5, 1
OFPET_GROUP_MOD_FAILED, OFPGMFC_GROUP_EXISTS, OFPGMFC_UNKNOWN_GROUP = 6, 0, 8
OFPET_METER_MOD_FAILED = 12
OFPMMFC_METER_EXISTS, OFPMMFC_INVALID_METER, OFPMMFC_UNKNOWN_METER, OFPMMFC_OUT_OF_METERS = 1, 2, 3, 10

# OFPXMT_OFB_*, and the field's size in bytes
OXM_FIELDS = {
    "in_port": (0, 4),
    "metadata": (2, 8),
    "eth_dst": (3, 6),
    "eth_src": (4, 6),
    "eth_type": (5, 2),
    "vlan_vid": (6, 2),
    "vlan_pcp": (7, 1),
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
    "icmpv4_type": (19, 1),
    "arp_op": (21, 2),
    "arp_spa": (22, 4),
    "arp_tpa": (23, 4),
    "arp_sha": (24, 6),
    "arp_tha": (25, 6),
    "ipv6_src": (26, 16),
    "ipv6_dst": (27, 16),
    "icmpv6_type": (29, 1),
    "ipv6_nd_target": (31, 16),
    "ipv6_nd_sll": (32, 6),
}
_WIDEST_FIELD = 128  # bits
_NXM_FIELDS = {  # Open vSwitch's own
    "reg4": (4, 4),
    "reg5": (5, 4),
    "reg6": (6, 4),
    "reg7": (7, 4),
    "ip_frag": (26, 1),
    "ct_state": (105, 4),
    "ct_mark": (107, 4),
}
_ONF_FIELDS = {"tcp_flags": (42, 2)}  # the ONF's extension 109
_FIELDS = OXM_FIELDS | _NXM_FIELDS | _ONF_FIELDS
_GROUP_TYPES = {"all": OFPGT_ALL, "indirect": OFPGT_INDIRECT, "fast_failover": OFPGT_FF}

# The specification's structures, up to where their variable part begins.
OFP_HEADER = struct.Struct("!BBHI")
_OFP_FLOW_MOD = struct.Struct("!BBHIQQBBHHHIIIH2x")
_OFP_FLOW_STATS = struct.Struct("!HBxI4xH10xQQQ")
_OFP_FLOW_STATS_REQUEST = struct.Struct("!B3xII4xQQ")
_OFP_AGGREGATE_STATS_REPLY = struct.Struct("!QQI4x")
_OFP_PORT_STATS = struct.Struct("!I4xQQQQQQ56x")
_OFP_METER_STATS = struct.Struct("!I20xQ8x")  # the id and byte_in_count
_OFP_METER_BAND_STATS = struct.Struct("!QQ")
_OFP_PACKET_IN = struct.Struct("!16xQ")  # the cookie
_OFP_PACKET_OUT = struct.Struct("!IIH6x")
_OFP_METER_MOD = struct.Struct("!HHI")
_OFP_METER_CONFIG = struct.Struct("!HHI")
_OFP_METER_BAND_DROP = struct.Struct("!HHII4x")
_OFP_GROUP_MOD = struct.Struct("!HBxI")
_OFP_GROUP_DESC = struct.Struct("!HBxI")
_OFP_GROUP_FEATURES = struct.Struct("!II4I16x")
_OFP_BUCKET = struct.Struct("!HHII4x")
_OFP_MULTIPART = struct.Struct("!HH4x")
_OFP_INSTRUCTION_ACTIONS = struct.Struct("!HH4x")
_OFP_INSTRUCTION_METER = _OFP_ACTION_GROUP = struct.Struct("!HHI")
_OFP_INSTRUCTION_GOTO_TABLE = struct.Struct("!HHB3x")
_OFP_INSTRUCTION_WRITE_METADATA = struct.Struct("!HH4xQQ")
_NX_ACTION_RESUBMIT = struct.Struct("!HHIHHB3x")
_NX_ACTION_MULTIPATH = struct.Struct("!HHIHHH2xHHI2xH4s")
_NX_ACTION_CONNTRACK = struct.Struct("!HHIHHIHB3xH")
_NX_ACTION_LEARN2 = struct.Struct("!HHIHHHHQHBxHHI4x")
_NX_LEARN_SPEC = struct.Struct("!H4s2x4s2x")
_OFP_ACTION_OUTPUT = struct.Struct("!HHIH6x")
_OFP_ACTION_PUSH = struct.Struct("!HHH2x")
_OFP_ACTION_HEADER = struct.Struct("!HH4x")
_ONF_ACTION_COPY_FIELD = struct.Struct("!HHIH2xHHH2x4s4s4x")
_TYPE_AND_LENGTH = _OFP_ERROR_MSG = struct.Struct("!HH")
_OXM_HEADER = struct.Struct("!HBB")
_COOKIE = struct.Struct("!Q")

FlowKey = tuple[int, int, frozenset[bytes]]  # table, priority and match, however a switch orders the match
Setting = tuple[int, bytes]  # a meter's flags and bands, or a group's type and buckets
Question = tuple[int, bytes]  # a request that is answered: its type and body
BARRIER: Question = OFPT_BARRIER_REQUEST, b""


class Flow(NamedTuple):
    """A rule as a switch reports it."""

    key: FlowKey
    cookie: int
    instructions: frozenset[bytes]
    match: bytes
    packets: int
    octets: int
    age: int = 0  # seconds since it was last written


class PortCounts(NamedTuple):
    """What has passed a port one way. Of the frames that it dropped, a switch does not count the bytes."""

    packets: int
    octets: int
    dropped_packets: int


class MeterCounts(NamedTuple):
    """What a meter was given, and what it dropped of that."""

    octets: int
    dropped_packets: int
    dropped_octets: int


class Pattern(NamedTuple):
    """A match as one masked number, in which each field has a place of its own."""

    value: int
    mask: int

    def overlaps(self, other: Pattern) -> bool:
        """Return whether some frame could match both."""
        return not (self.value ^ other.value) & self.mask & other.mask


class Error(NamedTuple):
    """An OpenFlow error."""

    type: int
    code: int


IS_SLAVE = Error(OFPET_BAD_REQUEST, OFPBRC_IS_SLAVE)
TABLE_FULL = Error(OFPET_FLOW_MOD_FAILED, OFPFMFC_TABLE_FULL)
METER_EXISTS = Error(OFPET_METER_MOD_FAILED, OFPMMFC_METER_EXISTS)
INVALID_METER = Error(OFPET_METER_MOD_FAILED, OFPMMFC_INVALID_METER)
UNKNOWN_METER = Error(OFPET_METER_MOD_FAILED, OFPMMFC_UNKNOWN_METER)
OUT_OF_METERS = Error(OFPET_METER_MOD_FAILED, OFPMMFC_OUT_OF_METERS)
GROUP_EXISTS = Error(OFPET_GROUP_MOD_FAILED, OFPGMFC_GROUP_EXISTS)
UNKNOWN_GROUP = Error(OFPET_GROUP_MOD_FAILED, OFPGMFC_UNKNOWN_GROUP)
BAD_OUT_GROUP = Error(OFPET_BAD_ACTION, OFPBAC_BAD_OUT_GROUP)


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    """Return a whole message."""
    return OFP_HEADER.pack(OFP_VERSION, kind, OFP_HEADER.size + len(body), xid) + body


def _padding(length: int) -> bytes:
    return bytes(-length % 8)


def _oxm_header(name: str, masked: bool = False) -> bytes:
    number, size = _FIELDS[name]
    if name in _ONF_FIELDS:
        return _OXM_HEADER.pack(
            OFPXMC_EXPERIMENTER, number << 1 | masked, 4 + (size << masked)
        ) + ONF_EXPERIMENTER_ID.to_bytes(4)
    oxm_class = NXM_1_CLASS if name in _NXM_FIELDS else OFPXMC_OPENFLOW_BASIC
    return _OXM_HEADER.pack(oxm_class, number << 1 | masked, size << masked)


@lru_cache(maxsize=4096)
def _oxm(field: tuple[str, Any]) -> bytes:
    name, value = field
    size = _FIELDS[name][1]
    if isinstance(value, str) and "/" in value:
        prefix = span(value)
        value = prefix.first if prefix.size == 1 else (prefix.first, (1 << 8 * size) - prefix.size)
    if isinstance(value, str):
        return _oxm_header(name) + socket.inet_pton(socket.AF_INET if size == 4 else socket.AF_INET6, value)
    if isinstance(value, tuple):
        return _oxm_header(name, masked=True) + bytes(value[0].to_bytes(size) + value[1].to_bytes(size))
    return _oxm_header(name) + bytes(value.to_bytes(size))


@lru_cache(maxsize=1024)
def _match(fields: Fields) -> bytes:
    data = b"".join(map(_oxm, fields))
    length = _TYPE_AND_LENGTH.size + len(data)
    return _TYPE_AND_LENGTH.pack(OFPMT_OXM, length) + data + _padding(length)


@lru_cache(maxsize=4096)
def _action(action: Action) -> bytes:
    match action:
        case "set_field", name, value:
            field = _oxm((name, value))
            field += _padding(_TYPE_AND_LENGTH.size + len(field))
            return _TYPE_AND_LENGTH.pack(OFPAT_SET_FIELD, _TYPE_AND_LENGTH.size + len(field)) + field
        case "output", port:
            max_len = OFPCML_NO_BUFFER if port == OFPP_CONTROLLER else 0
            return _OFP_ACTION_OUTPUT.pack(OFPAT_OUTPUT, _OFP_ACTION_OUTPUT.size, port, max_len)
        case "group", number:
            return _OFP_ACTION_GROUP.pack(OFPAT_GROUP, _OFP_ACTION_GROUP.size, number)
        case "push_vlan", ethertype:
            return _OFP_ACTION_PUSH.pack(OFPAT_PUSH_VLAN, _OFP_ACTION_PUSH.size, ethertype)
        case ("pop_vlan",):
            return _OFP_ACTION_HEADER.pack(OFPAT_POP_VLAN, _OFP_ACTION_HEADER.size)
        case "learn_source", table, priority, cookie, seconds, most:
            return _learn(_LEARNT_SOURCE, table, priority, cookie, seconds, 0, most)
        case "resubmit", table:
            head = OFPAT_EXPERIMENTER, _NX_ACTION_RESUBMIT.size, NX_EXPERIMENTER_ID, NXAST_RESUBMIT_TABLE
            return _NX_ACTION_RESUBMIT.pack(*head, NX_IN_PORT, table)
        case "ct", table, commits, mark, helper:
            nested = _action(("set_field", "ct_mark", mark)) if mark else b""
            head = OFPAT_EXPERIMENTER, _NX_ACTION_CONNTRACK.size + len(nested), NX_EXPERIMENTER_ID, NXAST_CT
            return _NX_ACTION_CONNTRACK.pack(*head, commits, 0, CONNECTION_ZONE, table, helper) + nested
        case "multipath", register, count:
            head = OFPAT_EXPERIMENTER, _NX_ACTION_MULTIPATH.size, NX_EXPERIMENTER_ID, NXAST_MULTIPATH
            basis, size = _FIELDS[register]  # so each register gets another hash
            hashing = NX_HASH_FIELDS_SYMMETRIC_L3L4_UDP, basis, NX_MP_ALG_MODULO_N, count - 1, 0
            return _NX_ACTION_MULTIPATH.pack(*head, *hashing, 8 * size - 1, _oxm_header(register))
        case "learn_connection", table, cookie, fields, seconds, after_fin, most:
            specs = b"".join(_NX_LEARN_SPEC.pack(8 * _FIELDS[f][1], _oxm_header(f), _oxm_header(f)) for f in fields)
            return _learn(specs, table, 1, cookie, seconds, after_fin, most)
        case "copy_field", source, target:
            n_bits = 8 * min(OXM_FIELDS[source][1], OXM_FIELDS[target][1])
            return _action(copy_bits((source, 0), (target, 0), n_bits))
        case "copy_bits", (source, source_bit), (target, target_bit), n_bits:
            head = OFPAT_EXPERIMENTER, _ONF_ACTION_COPY_FIELD.size, ONF_EXPERIMENTER_ID, ONFACT_ET_COPY_FIELD
            fields = _oxm_header(source), _oxm_header(target)
            return _ONF_ACTION_COPY_FIELD.pack(*head, n_bits, source_bit, target_bit, *fields)
    raise ValueError(f"no such action: {action}")


def _learn(specs: bytes, table: int, priority: int, cookie: int, seconds: int, after_fin: int, most: int) -> bytes:
    specs += _padding(len(specs))
    head = OFPAT_EXPERIMENTER, _NX_ACTION_LEARN2.size + len(specs), NX_EXPERIMENTER_ID, NXAST_LEARN2
    learnt = 0, seconds, priority, cookie, NX_LEARN_F_DELETE_LEARNED, table, after_fin, 0, most
    return _NX_ACTION_LEARN2.pack(*head, *learnt) + specs


@lru_cache(maxsize=256)  # the rules of a claim all have the same
def _instructions(
    actions: tuple[Action, ...], meter: int | None, goto: int | None, metadata: tuple[int, int] | None
) -> tuple[bytes, ...]:
    found = []
    if meter:
        found.append(_OFP_INSTRUCTION_METER.pack(OFPIT_METER, _OFP_INSTRUCTION_METER.size, meter))
    if actions:
        data = b"".join(map(_action, actions))
        found.append(
            _OFP_INSTRUCTION_ACTIONS.pack(OFPIT_APPLY_ACTIONS, _OFP_INSTRUCTION_ACTIONS.size + len(data)) + data
        )
    if metadata:
        size = _OFP_INSTRUCTION_WRITE_METADATA.size
        found.append(_OFP_INSTRUCTION_WRITE_METADATA.pack(OFPIT_WRITE_METADATA, size, *metadata))
    if goto:
        found.append(_OFP_INSTRUCTION_GOTO_TABLE.pack(OFPIT_GOTO_TABLE, _OFP_INSTRUCTION_GOTO_TABLE.size, goto))
    return tuple(found)


def flow_key(rule: Rule | RuleKey) -> FlowKey:
    """Return what ``Flow.key`` is for a rule."""
    return rule[1], rule[2], frozenset(map(_oxm, rule[3]))


def pattern(fields: Iterable[bytes]) -> Pattern:
    """Return the pattern of a reported match. A field that the specification lacks is taken to match anything."""
    value = mask = 0
    for field in fields:
        kind, number, length = _OXM_HEADER.unpack_from(field)
        if kind == OFPXMC_OPENFLOW_BASIC:
            size, place = length >> (number & 1), (number >> 1) * _WIDEST_FIELD
            data = field[_OXM_HEADER.size :]
            bits = int.from_bytes(data[size:] if number & 1 else b"\xff" * size)
            value |= (int.from_bytes(data[:size]) & bits) << place
            mask |= bits << place
    return Pattern(value, mask)


def pattern_of(fields: Fields) -> Pattern:
    """Return the pattern of a rule's match."""
    return pattern(map(_oxm, fields))


def instructions(rule: Rule, metered: bool) -> frozenset[bytes]:
    """Return what ``Flow.instructions`` is for a rule."""
    return frozenset(_instructions(rule.actions, rule.meter if metered else None, rule.goto, rule.metadata))


def is_rule(flow: Flow | None, rule: Rule, metered: bool) -> bool:
    """Return whether the flow found under a rule's key is that rule."""
    return bool(flow and flow.cookie == rule.cookie and flow.instructions == instructions(rule, metered))


def _flow_mod(xid: int, command: int, cookie: int, table: int, priority: int, rest: bytes) -> bytes:
    mask, flags = (0, OFPFF_SEND_FLOW_REM) if command == OFPFC_ADD else (COOKIE_MASK, 0)
    size = _OFP_FLOW_MOD.size + len(rest)
    idle_timeout = hard_timeout = 0
    head = OFP_VERSION, OFPT_FLOW_MOD, size, xid, cookie, mask, table, command, idle_timeout, hard_timeout, priority
    return _OFP_FLOW_MOD.pack(*head, OFP_NO_BUFFER, OFPP_ANY, OFPG_ANY, flags) + rest


def add_rule(xid: int, rule: Rule, metered: bool) -> bytes:
    """Add or overwrite a rule, without its meter unless ``metered``. The switch will tell if it is removed."""
    _, table, priority, match, cookie, actions, meter, goto, metadata = rule
    rest = _match(match) + b"".join(_instructions(actions, meter if metered else None, goto, metadata))
    return _flow_mod(xid, OFPFC_ADD, cookie, table, priority, rest)


def delete_rule(xid: int, rule: Rule) -> bytes:
    """Delete whichever of Pathfold's rules has this one's key."""
    return _flow_mod(xid, OFPFC_DELETE_STRICT, COOKIE_PREFIX, rule.table, rule.priority, _match(rule.match))


def delete_flow(xid: int, flow: Flow) -> bytes:
    """Delete a reported rule."""
    return _flow_mod(xid, OFPFC_DELETE_STRICT, COOKIE_PREFIX, *flow.key[:2], flow.match)


def disarm_flow(xid: int, flow: Flow, cookie: int) -> bytes:
    """Overwrite a reported rule with one that drops."""
    return _flow_mod(xid, OFPFC_ADD, cookie, *flow.key[:2], flow.match)


def meter_setting(meter: Meter, flags: int) -> Setting:
    """Return a meter as ``meter_settings`` reports it. ``flags`` are the OFPMF_* that the switch has."""
    burst = meter.burst if flags & OFPMF_BURST else 0
    return flags, _OFP_METER_BAND_DROP.pack(OFPMBT_DROP, _OFP_METER_BAND_DROP.size, meter.rate, burst)


def meter_mod(xid: int, command: int, number: int, setting: Setting = (0, b"")) -> bytes:
    """Add, modify or delete a meter. Deleting one deletes the rules that use it."""
    return message(OFPT_METER_MOD, xid, _OFP_METER_MOD.pack(command, setting[0], number) + setting[1])


def group_setting(group: Group) -> Setting:
    """Return a group as ``group_settings`` reports it."""
    buckets = b""
    for bucket in group.buckets:
        actions, weight = b"".join(map(_action, bucket.actions)), 0
        buckets += _OFP_BUCKET.pack(_OFP_BUCKET.size + len(actions), weight, bucket.watch_port, OFPG_ANY) + actions
    return _GROUP_TYPES[group.type], buckets


def group_mod(xid: int, command: int, number: int, setting: Setting = (0, b"")) -> bytes:
    """Add, modify or delete a group. Deleting one deletes the rules that use it."""
    return message(OFPT_GROUP_MOD, xid, _OFP_GROUP_MOD.pack(command, setting[0], number) + setting[1])


def _multipart(kind: int, body: bytes = b"") -> Question:
    return OFPT_MULTIPART_REQUEST, _OFP_MULTIPART.pack(kind, 0) + body


METER_SETTINGS = _multipart(OFPMP_METER_CONFIG, struct.pack("!I4x", OFPM_ALL))
GROUP_SETTINGS = _multipart(OFPMP_GROUP_DESC)
GROUP_FEATURES = _multipart(OFPMP_GROUP_FEATURES)


def denies_failover(body: bytes) -> bool:
    """Return whether the answer to GROUP_FEATURES says that a switch has no fast-failover groups."""
    if len(body) != _OFP_GROUP_FEATURES.size:
        return False
    types, _, *max_groups = _OFP_GROUP_FEATURES.unpack(body)
    return not (types >> OFPGT_FF & 1 and max_groups[OFPGT_FF])


def flows_question(cookie: int, mask: int = 2**64 - 1, table: int = OFPTT_ALL, kind: int = OFPMP_FLOW) -> Question:
    """Ask for the rules, by default in any table, that have a cookie."""
    request = _OFP_FLOW_STATS_REQUEST.pack(table, OFPP_ANY, OFPG_ANY, cookie, mask)
    return _multipart(kind, request + _match(()))


RULE_COUNT = flows_question(COOKIE_PREFIX, COOKIE_MASK, kind=OFPMP_AGGREGATE)
LEARNT_COUNT = flows_question(LEARNT_PREFIX, COOKIE_MASK, kind=OFPMP_AGGREGATE)
EVERYONES_RULES, EVERYONES_RULE_COUNT = flows_question(0, 0), flows_question(0, 0, kind=OFPMP_AGGREGATE)


def count_question(cookie: int, table: int) -> Question:
    """Ask how many rules in a table have a cookie."""
    return flows_question(cookie, table=table, kind=OFPMP_AGGREGATE)


def rule_count(body: bytes) -> int | None:
    """Return the number in the answer to a count of rules, if it has one."""
    return _OFP_AGGREGATE_STATS_REPLY.unpack(body)[2] if len(body) == _OFP_AGGREGATE_STATS_REPLY.size else None


def packet_out(xid: int, in_port: int, port: int, frame: bytes) -> bytes:
    """Send a frame out of a port, as if it had come in by ``in_port``."""
    action = _action(("output", port))
    return message(OFPT_PACKET_OUT, xid, _OFP_PACKET_OUT.pack(OFP_NO_BUFFER, in_port, len(action)) + action + frame)


def port_counters_question(port: int = OFPP_ANY) -> Question:
    """Ask for the counters of one port, or of all."""
    return _multipart(OFPMP_PORT_STATS, struct.pack("!I4x", port))


def port_counters(body: bytes) -> Iterator[tuple[int, PortCounts, PortCounts]]:
    """Yield the number of each port in a reply, with what it has received and what it has sent."""
    for number, *counts in _OFP_PORT_STATS.iter_unpack(body):
        yield number, PortCounts(*counts[::2]), PortCounts(*counts[1::2])


def port_received(body: bytes) -> tuple[int, int] | None:
    """Return the packets and bytes that one port has received, if the answer about that port has them."""
    return next(port_counters(body))[1][:2] if len(body) == _OFP_PORT_STATS.size else None


def meter_counters_question(meter: int = OFPM_ALL) -> Question:
    """Ask for the counters of one meter, or of all."""
    return _multipart(OFPMP_METER, struct.pack("!I4x", meter))


def meter_counters(body: bytes) -> Iterator[tuple[int, MeterCounts]]:
    """Yield the id and the counts of each meter in a reply that has one band, as Pathfold's do."""
    for item in _items(body, 4):
        if len(item) == _OFP_METER_STATS.size + _OFP_METER_BAND_STATS.size:
            number, octets = _OFP_METER_STATS.unpack_from(item)
            yield number, MeterCounts(octets, *_OFP_METER_BAND_STATS.unpack_from(item, _OFP_METER_STATS.size))


def multipart_body(data: bytes) -> tuple[bytes, bool]:
    """Return the body of a multipart reply, and whether more follow."""
    _, flags = _OFP_MULTIPART.unpack_from(data, OFP_HEADER.size)
    return data[OFP_HEADER.size + _OFP_MULTIPART.size :], bool(flags & OFPMPF_REPLY_MORE)


def _items(body: bytes, length_at: int) -> Iterator[bytes]:
    """Split a run of structures that state their own length."""
    start = 0
    while start < len(body):
        length = body[start + length_at] << 8 | body[start + length_at + 1]
        if length < _TYPE_AND_LENGTH.size:
            raise ValueError("a structure is shorter than its header")
        yield body[start : start + length]
        start += length


def _match_at(data: bytes, start: int) -> tuple[frozenset[bytes], int]:
    """Return the fields of the match that starts somewhere, and where it ends."""
    length = _TYPE_AND_LENGTH.unpack_from(data, start)[1]
    fields, at = [], start + _TYPE_AND_LENGTH.size
    while at < start + length:
        fields.append(data[at : (at := at + _OXM_HEADER.size + data[at + 3])])
    return frozenset(fields), start + length + -length % 8


def packet_in(data: bytes) -> tuple[int, int, bytes]:
    """Return the cookie, the in port and the frame of a packet-in message. Raises ValueError."""
    try:
        fields, end = _match_at(data, _OFP_PACKET_IN.size)
    except (struct.error, IndexError):
        raise ValueError("it sent a packet-in that cannot be read") from None
    return _OFP_PACKET_IN.unpack_from(data)[0], _in_port(fields) or 0, data[end + 2 :]


def flows(body: bytes) -> Iterator[Flow]:
    """Yield each rule in a reply."""
    start = _OFP_FLOW_STATS.size
    for item in _items(body, 0):
        _, table, age, priority, cookie, packets, octets = _OFP_FLOW_STATS.unpack_from(item)
        fields, end = _match_at(item, start)
        key = table, priority, fields
        yield Flow(key, cookie, frozenset(_items(item[end:], 2)), item[start:end], packets, octets, age)


def meter_of(flow: Flow) -> int | None:
    """Return the meter that a reported rule applies."""
    meters = (
        _OFP_INSTRUCTION_METER.unpack(each) for each in flow.instructions if len(each) == _OFP_INSTRUCTION_METER.size
    )
    return next((number for kind, _, number in meters if kind == OFPIT_METER), None)


def last_group(flow: Flow) -> int | None:
    """Return the group that a reported rule's actions end in."""
    ends = (_OFP_ACTION_GROUP.unpack(each[-_OFP_ACTION_GROUP.size :]) for each in flow.instructions)
    return next((number for *head, number in ends if head == [OFPAT_GROUP, _OFP_ACTION_GROUP.size]), None)


def in_port(flow: Flow) -> int | None:
    """Return the port that a reported rule matches."""
    return _in_port(flow.key[2])


def _in_port(fields: frozenset[bytes]) -> int | None:
    header = _oxm_header("in_port")
    return next((int.from_bytes(field[len(header) :]) for field in fields if field.startswith(header)), None)


def meter_settings(body: bytes) -> Iterator[tuple[int, Setting]]:
    """Yield the id and setting of each meter in a reply."""
    for item in _items(body, 0):
        _, flags, number = _OFP_METER_CONFIG.unpack_from(item)
        yield number, (flags, item[_OFP_METER_CONFIG.size :])


def group_settings(body: bytes) -> Iterator[tuple[int, Setting]]:
    """Yield the id and setting of each group in a reply."""
    for item in _items(body, 0):
        _, kind, number = _OFP_GROUP_DESC.unpack_from(item)
        yield number, (kind, item[_OFP_GROUP_DESC.size :])


def removed_cookie(data: bytes) -> int:
    """Return the cookie in a flow-removed message."""
    cookie: int = _COOKIE.unpack_from(data, OFP_HEADER.size)[0]
    return cookie


def read_error(data: bytes) -> Error:
    """Return the error in a message."""
    return Error(*_OFP_ERROR_MSG.unpack_from(data, OFP_HEADER.size))
