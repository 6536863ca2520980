"""The numbers by which Pathfold knows its own frames and rules. Switches keep them across upgrades."""

from __future__ import annotations

from enum import IntEnum

from ryu_app.model.topology_schema import TAG_MAC_PREFIX

_MAC_BASE = int(TAG_MAC_PREFIX, 16) << 40
BASE_TAG = 0  # no request has it: it marks what every switch holds
MAX_TAG = 2**24 - 1

GATEWAY_MAC = _MAC_BASE | 1  # answers for every address that is not a host's
PROBE_MAC = _MAC_BASE | 2  # sends the LLDP frames that go up to the controller
BOUNCE_MAC = _MAC_BASE | 3  # sends the LLDP frames that a switch returns by itself

DROP_PRIORITY = 1
LOWEST_PRIORITY, HIGHEST_PRIORITY = 32768, 64767  # of the rules that classify
UNMARKED_STEP = 32000  # how far below its request lies the rule for replies without the DSCP mark
CORE_PRIORITY = 65000
CONTROL_PRIORITY = 65100

COOKIE_PREFIX, COOKIE_MASK = int.from_bytes(b"PFLD") << 32, 0xFFFFFFFF << 32


class Role(IntEnum):
    """A rule's part in its request. Switches index whole cookies, so each role is found without a scan."""

    CORE = 0
    INGRESS = 1
    REPLY_INGRESS = 2


def cookie(tag: int, role: int) -> int:
    """Return the cookie of a request's rules in one role.

    >>> hex(cookie(0xABC, Role.INGRESS))
    '0x50464c44000abc01'
    """
    return COOKIE_PREFIX | tag << 8 | role


def cookie_tag(value: int) -> int:
    """Return the tag in one of Pathfold's cookies."""
    return value >> 8 & MAX_TAG


def cookie_role(value: int) -> int:
    """Return the role in one of Pathfold's cookies."""
    return value & 0xFF


def tag_macs(tag: int, segment: int, reply: bool) -> tuple[int, int]:
    """Return the (source, destination) addresses of a request's frames in one segment.

    >>> [mac_text(mac) for mac in tag_macs(7, 1, reply=False)]
    ['0e:00:00:07:00:03', '0e:00:00:07:00:02']
    """
    ahead = _MAC_BASE | tag << 16 | segment << 1
    return (ahead, ahead | 1) if reply else (ahead | 1, ahead)


def mac_number(text: str) -> int:
    """Return a MAC address as a number."""
    return int(text.replace(":", ""), 16)


def mac_text(number: int) -> str:
    """Return a MAC address as people write it."""
    return number.to_bytes(6).hex(":")
