"""The frames of Pathfold's own that cross links: probes, and the announcements of labels.

Any plain or learning switch inside a link must pass them. So they go to unicast addresses that never send, which it
floods, and are not LLDP, which Open vSwitch keeps if it runs LLDP itself and learning switch apps drop.
"""

from __future__ import annotations

from ryu_app.rules import identifiers
from ryu_app.rules.flows import Rule
from ryu_app.rules.pipeline import ENTRY_TABLE, LABEL_PRIORITY

ETH_TYPE_PROBE = 0x88B6  # IEEE's second for local experiments; discovery has the first
HEADER_SIZE, _SHORTEST_FRAME = 14, 60


def frame(destination: int, source: int, payload: bytes = b"", eth_type: int = ETH_TYPE_PROBE) -> bytes:
    """Return an Ethernet frame, padded to the least size."""
    header = destination.to_bytes(6) + source.to_bytes(6) + eth_type.to_bytes(2)
    return (header + payload).ljust(_SHORTEST_FRAME, b"\0")


def announcement(rule: Rule) -> tuple[int, bytes] | None:
    """Return a label rule's in port, and the frame to send out of it; None for any other rule.

    Labels are used again, and a learning switch that once saw one come from the other side would not pass frames to
    it. The announcement comes from the label, and so tells such a switch where the label is now.
    """
    match rule.match if (rule.table, rule.priority) == (ENTRY_TABLE, LABEL_PRIORITY) else ():
        case (("in_port", port), ("eth_dst", label)):
            return port, frame(identifiers.ANNOUNCEMENT_MAC, label)
    return None
