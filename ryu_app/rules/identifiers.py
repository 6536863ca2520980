"""The numbers by which Pathfold knows its own frames, rules and groups. Switches keep them across upgrades."""

from __future__ import annotations

from enum import IntEnum

from ryu_app.model import topology_schema

_MAC_BASE = int(topology_schema.TAG_MAC_PREFIX, 16) << 40
BASE_TAG = 0  # no request has it: it marks the base rules, and the rules that drop
MAX_TAG = 2**24 - 1
GENERATIONS = 64  # a segment's generation counts its moves, and wraps here

GATEWAY_MAC = _MAC_BASE | 1  # answers for every address that is not a host's
PROBE_MAC = _MAC_BASE | 2  # sends the probes that go up to the controller, and its questions to hosts
BOUNCE_MAC = _MAC_BASE | 3  # sends the probes that a switch returns by itself
PROBE_TARGET_MAC = _MAC_BASE | 4  # receives both. It sends nothing, so a plain bridge never learns it, and floods.
FUNCTION_PROBE_MAC, FUNCTION_TARGET_MAC = _MAC_BASE | 5, _MAC_BASE | 6  # the same two for a function in the wire
WITNESS_MAC = _MAC_BASE | 7  # marks a probe that a switch runs through its own table
DETOUR_MAC = _MAC_BASE | 0xFF00  # plus its number, the destination of frames on a detour. It never sends either.

DROP_PRIORITY = 1
ERROR_PRIORITIES = range(16, 512)  # of the rules for ICMP errors
LOWEST_PRIORITY, HIGHEST_PRIORITY = 32768, 64767  # of requests
UNMARKED_STEP = 32000  # how far below its request lies the rule for replies without the DSCP mark
FRAGMENT_PRIORITY = 64900  # and one more where the rule names a DSCP value
LABEL_PRIORITY = 65000
CONTROL_PRIORITY = 65100
NARROW_FRAGMENT_PRIORITIES = range(65110, 65534)  # for a part of a place's addresses: two for each further bit
CLASSIFIER_PRIORITIES = range(LOWEST_PRIORITY - UNMARKED_STEP, LABEL_PRIORITY)

NEIGHBOUR_TABLE = topology_schema.NEIGHBOUR_TABLE
BRIDGE_TABLE = NEIGHBOUR_TABLE + 1  # only where unmatched traffic is forwarded normally
ERROR_TABLE = NEIGHBOUR_TABLE + 2  # only where it is dropped
GROUP_IDS = range(0x50000000, 0x60000000)

COOKIE_PREFIX, COOKIE_MASK = int.from_bytes(b"PFLD") << 32, 0xFFFFFFFF << 32


def classifies(priority: int) -> bool:
    """Return whether rules of this priority pick out requests' packets or fragments by their IP headers."""
    return priority in CLASSIFIER_PRIORITIES or priority in NARROW_FRAGMENT_PRIORITIES


class Role(IntEnum):
    """A rule's part in its request. Switches index whole cookies, so each role is found without a scan."""

    CORE = 0
    INGRESS = 1
    REPLY_INGRESS = 2
    BLOCK = 3  # with BASE_TAG: drops a request's packets while it has no way for them


def cookie(tag: int, role: int) -> int:
    """Return the cookie of a request's rules in one role.

    >>> hex(cookie(0xABC, Role.INGRESS))
    '0x50464c44000abc01'
    """
    return COOKIE_PREFIX | tag << 8 | role


BASE_COOKIE, BLOCK_COOKIE = cookie(BASE_TAG, Role.CORE), cookie(BASE_TAG, Role.BLOCK)


def cookie_tag(value: int) -> int:
    """Return the tag in one of Pathfold's cookies."""
    return value >> 8 & MAX_TAG


def label(tag: int, segment: int, generation: int = 0) -> int:
    """Return the destination address of a request's frames in one segment. Their source address is one more.

    Replies have the two swapped.

    >>> mac_text(label(7, 1)), mac_text(label(7, 1, generation=1))
    ('0e:00:00:07:00:02', '0e:00:00:07:04:02')
    """
    return _MAC_BASE | tag << 16 | generation << 10 | segment << 1


def mac_number(text: str) -> int:
    """Return a MAC address as a number."""
    return int(text.replace(":", ""), 16)


def mac_text(number: int) -> str:
    """Return a MAC address as people write it."""
    return number.to_bytes(6).hex(":")
