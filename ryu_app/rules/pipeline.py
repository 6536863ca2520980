"""The flow tables that a packet passes, and the priorities in them. All else takes its numbers from here.

    table  name         matches                             does
    0      entry        control frames; labels; the port    answers, forwards by label, or sends on to SOURCE
    210    SOURCE       the source's longest prefix         writes the source's class
    211    DESTINATION  the destination's longest prefix    writes the destination's class
    212    CLAIM        port, classes and the match         writes a placement's key, or drops
    213    ERROR        port and classes of an ICMP error   the same
    214    PLACEMENT    port and key                        meters, labels and sends; a miss drops

A packet that nobody claims returns to table 0, marked so that it passes the entry rule by. There other apps' rules
get it, and last of all ``unmatched``. A switch that cannot do this gets the same program in table 0: see ``flatten``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ryu_app.model import topology_schema
from ryu_app.model.match import ICMP, ICMPV6
from ryu_app.model.network import Network
from ryu_app.rules.address_classes import CLASS_BITS, Addresses, address_classes
from ryu_app.rules.flows import IP_ETH_TYPES, Fields, Rule, resubmit, set_field
from ryu_app.rules.identifiers import BASE_COOKIE

ENTRY_TABLE = 0
NEIGHBOUR_TABLE = topology_schema.NEIGHBOUR_TABLE  # answers ARP and neighbour solicitations
LEARNING_TABLE, BRIDGE_TABLE = 201, 202  # bridge unmatched traffic where normal forwarding will not do
ANNOUNCEMENT_TABLES = 203, 204  # withholds the answer to a gratuitous ARP: the first that ``unmatched`` leaves free
BASE_TABLES = range(NEIGHBOUR_TABLE, ANNOUNCEMENT_TABLES[-1] + 1)
TABLES = SOURCE_TABLE, DESTINATION_TABLE, CLAIM_TABLE, ERROR_TABLE, PLACEMENT_TABLE = range(210, 215)

# Priorities, lowest first. Those of claims are distinct from those of table 0, so that they can be flattened into it.
DROP_PRIORITY = 1  # of the rule for what is unmatched at a port
ERROR_PRIORITIES = range(16, 512)
UNMARKED_STEP = 32000  # how far below a claim lies its twin for the packets that lack its DSCP mark
LOWEST_PRIORITY, HIGHEST_PRIORITY = 32768, 64767  # of requests
ENTRY_PRIORITY = 64800
FRAGMENT_PRIORITY = 64900  # and one more where the rule names a DSCP value
LABEL_PRIORITY = 65000
UNTAG_PRIORITY = 65050  # takes off a priority tag, and starts again
CONTROL_PRIORITY = 65100
NARROW_FRAGMENT_PRIORITIES = range(65110, 65534)  # for the fragments of a few addresses: two for each further bit
CLAIM_PRIORITIES = range(LOWEST_PRIORITY - UNMARKED_STEP, HIGHEST_PRIORITY + 1)
SHARED_PRIORITY = 1  # of a placement that requests share. Any other shows its request's, though no two overlap.

# The metadata has the source's class above the destination's, until a claim overwrites both with a key.
ALL_BITS = 2**64 - 1
UNCLAIMED = 1 << 63
CLASS_MASK = (1 << CLASS_BITS) - 1
CLASS_SHIFTS = {"src": CLASS_BITS, "dst": 0}

# Destination unreachable (with "fragmentation needed"), packet too big, time exceeded and parameter problem.
ERROR_KINDS: dict[int, list[Fields]] = {
    4: [(("ip_proto", ICMP), ("icmpv4_type", kind)) for kind in (3, 11, 12)],
    6: [(("ip_proto", ICMPV6), ("icmpv6_type", kind)) for kind in (1, 2, 3, 4)],
}


def leaves_room_for_tables(network: Network) -> bool:
    """Return whether the pipeline's tables are free: ``unmatched`` may have given one to another app."""
    return network.dataplane.unmatched not in TABLES


def is_claim(table: int, priority: int) -> bool:
    """Return whether a rule here picks out packets by their IP headers, in its own table or flattened."""
    in_band = ERROR_PRIORITIES.start < priority < LABEL_PRIORITY or priority in NARROW_FRAGMENT_PRIORITIES
    return in_band and table in (ENTRY_TABLE, CLAIM_TABLE, ERROR_TABLE) and priority != ENTRY_PRIORITY


def arrival_fields(port: int, vid: int | None) -> Fields:
    """Return what the match of a claim or a placement starts with. ``vid`` is the vlan_vid at a host's port."""
    return (("in_port", port),) if vid is None else (("in_port", port), ("vlan_vid", vid))


def address_fields(version: int, src: Addresses, dst: Addresses) -> Fields:
    """Return the match for the packets between two sets of addresses."""
    fields: Fields = (("eth_type", IP_ETH_TYPES[version]),)
    value = mask = 0
    for side, (number, prefix) in (("src", src), ("dst", dst)):
        if prefix and not prefix.endswith("/0"):
            fields += ((f"ipv{version}_{side}", prefix),)
        if number:
            value |= number << CLASS_SHIFTS[side]
            mask |= CLASS_MASK << CLASS_SHIFTS[side]
    return (*fields, ("metadata", (value, mask))) if mask else fields


def claim_rule(dpid: int, table: int, priority: int, match: Fields, cookie: int, key: int) -> Rule:
    """Return a rule that gives its packets to the placement with this key, or with 0 drops them."""
    if not key:
        return Rule(dpid, table, priority, match, cookie)
    return Rule(dpid, table, priority, match, cookie, (), None, PLACEMENT_TABLE, (key, ALL_BITS))


def pipeline_rules(network: Network, dpid: int, ports: Iterable[int]) -> Iterator[Rule]:
    """Yield the rules that all requests share. Packets enter from ``ports``: those of hosts and routed functions."""
    for port in ports:
        entering: Fields = ("in_port", port), ("metadata", (0, UNCLAIMED))
        yield Rule(dpid, ENTRY_TABLE, ENTRY_PRIORITY, entering, BASE_COOKIE, goto=SOURCE_TABLE)
    for table, side in ((SOURCE_TABLE, "src"), (DESTINATION_TABLE, "dst")):
        shift = CLASS_SHIFTS[side]
        for prefix, version, length, number in address_classes(network).prefixes:
            match = address_fields(version, **{"src": Addresses(), "dst": Addresses(), side: Addresses(0, prefix)})
            written = (number << shift, CLASS_MASK << shift) if number else None
            yield Rule(dpid, table, 1 + length, match, BASE_COOKIE, goto=table + 1, metadata=written)
        yield Rule(dpid, table, 0, (), BASE_COOKIE, goto=table + 1)
    for version, kinds in ERROR_KINDS.items():
        for kind in kinds:
            match = ("eth_type", IP_ETH_TYPES[version]), *kind
            yield Rule(dpid, CLAIM_TABLE, ERROR_PRIORITIES.start, match, BASE_COOKIE, goto=ERROR_TABLE)
    for table in (CLAIM_TABLE, ERROR_TABLE):
        yield Rule(dpid, table, 0, (), BASE_COOKIE, (set_field("metadata", UNCLAIMED), resubmit(ENTRY_TABLE)))
    yield Rule(dpid, PLACEMENT_TABLE, 0, (), BASE_COOKIE)
