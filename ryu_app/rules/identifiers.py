"""The numbers by which Pathfold knows its own frames, rules and groups. Switches keep them across upgrades."""

from __future__ import annotations

from enum import IntEnum

from ryu_app.model import topology_schema

_MAC_BASE = int(topology_schema.TAG_MAC_PREFIX, 16) << 40
BASE_TAG = 0  # no request has it: it marks the base rules, and the rules that requests share
EVERY_TAG = -1  # stands for all tags
MAX_TAG = 2**24 - 1
GENERATIONS = 64  # a segment's generation counts its moves, and wraps here

GATEWAY_MAC = _MAC_BASE | 1  # answers for every address that is not a host's
PROBE_MAC = _MAC_BASE | 2  # sends a link's probes from its first end, and the controller's questions to hosts
BOUNCE_MAC = _MAC_BASE | 3  # sends the probes that a switch returns by itself
PROBE_TARGET_MAC = _MAC_BASE | 4  # receives all of a link's probes. It never sends, so a plain bridge floods them.
FUNCTION_PROBE_MAC, FUNCTION_TARGET_MAC = _MAC_BASE | 5, _MAC_BASE | 6  # the same two for a function in the wire
WITNESS_MAC = _MAC_BASE | 7  # marks a probe that a switch runs through its own table
REVERSE_PROBE_MAC = _MAC_BASE | 8  # sends a link's probes from its second end, so a switch inside sees no address move
ANNOUNCEMENT_MAC = _MAC_BASE | 9  # receives the announcements of labels, which the next switch drops
COPY_MAC = _MAC_BASE | 10  # sends a tap's copies along their branch. Nothing is sent to it.
DETOUR_MAC = _MAC_BASE | 0xFF00  # plus its number, the destination of frames on a detour. It never sends either.

GROUP_IDS = range(0x50000000, 0x60000000)

COOKIE_PREFIX, COOKIE_MASK = int.from_bytes(b"PFLD") << 32, 0xFFFFFFFF << 32


class Role(IntEnum):
    """A rule's part in its request. Switches index whole cookies, so each role is found without a scan."""

    CORE = 0
    INGRESS = 1
    REPLY_INGRESS = 2
    SHARED = 3  # with BASE_TAG: for fragments, for ICMP errors, or beyond a NAT's shared address
    CLAIM = 4  # with the request's number of arrival in place of a tag, which a move may change


def cookie(tag: int, role: int) -> int:
    """Return the cookie of a request's rules in one role.

    >>> hex(cookie(0xABC, Role.INGRESS))
    '0x50464c44000abc01'
    """
    return COOKIE_PREFIX | tag << 8 | role


BASE_COOKIE, SHARED_COOKIE = cookie(BASE_TAG, Role.CORE), cookie(BASE_TAG, Role.SHARED)


def claim_cookie(seq: int) -> int:
    """Return the cookie of the claims of the request that has this number of arrival."""
    return cookie(seq & MAX_TAG, Role.CLAIM)


def cookie_tag(value: int) -> int:
    """Return the tag in one of Pathfold's cookies."""
    return value >> 8 & MAX_TAG


def dependent_tag(value: int) -> int:
    """Return the tag of the walk that needs a rule with this cookie. Any walk may need a claim or a shared rule."""
    return cookie_tag(value) or EVERY_TAG if value & 0xFF < Role.SHARED else EVERY_TAG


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
