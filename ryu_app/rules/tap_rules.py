"""The rules that take a copy of a request's packets to a tap.

The copy is made by a few more actions in one rule of each direction, ahead of the rule's own, so it has passed the
same meter. It crosses links under a label, and reaches the tap with the two hosts' MAC addresses. No rule leads on
from a tap's port. Both directions' copies go the same way, so neither may come from the other's label: a learning
switch inside a link would drop them.
"""

from __future__ import annotations

from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization, Tap
from ryu_app.rules import identifiers, walk
from ryu_app.rules.flows import OFPP_IN_PORT, Action, Rule, output, set_field
from ryu_app.rules.identifiers import Role
from ryu_app.rules.pipeline import LABEL_PRIORITY


class Copy(NamedTuple):
    """The way of one direction's packets to one tap."""

    tap: Tap
    reply: bool
    dpid: int  # of the switch that makes it
    addresses: tuple[int, int]  # the source and destination with which it leaves that switch
    port: int
    rules: tuple[Rule, ...]  # on the switches after that one

    def actions(self, in_port: int) -> tuple[Action, ...]:
        """Return the actions that make it, in a rule for this port."""
        return _send(self.addresses, OFPP_IN_PORT if self.port == in_port else self.port)


def copies(network: Network, entry: Entry) -> list[Copy]:
    """Return the copies that an accepted entry's taps get."""
    made, found = entry.realization, []
    assert made
    tag, generations = entry.allocation.tag, entry.allocation.generations
    hosts = [identifiers.mac_number(network.nodes[made.stops[end].node].mac or "") for end in (0, -1)]
    cookie = identifiers.cookie(tag, Role.CORE)
    directions = (False, True) if entry.request.symmetric else (False,)
    for number, tap in enumerate(made.taps, len(made.segments)):  # branches are numbered on from the segments
        if not tap.node:
            continue
        for reply in directions:
            label = identifiers.label(tag, number, generations[tap.segment] if generations else 0) ^ reply
            real = hosts[reply], hosts[not reply]
            (switch, _, port), *rest = _hops(network, tap, reply)
            rules = []
            for position, (name, in_port, out_port) in enumerate(rest, 1):
                actions = _send(real, out_port) if position == len(rest) else (output(out_port),)
                match = ("in_port", in_port), ("eth_dst", label)
                rules.append(Rule(network.nodes[name].dpid or 0, 0, LABEL_PRIORITY, match, cookie, actions))
            leaves = (identifiers.COPY_MAC, label) if rest else real
            found.append(Copy(tap, reply, network.nodes[switch].dpid or 0, leaves, port, tuple(rules)))
    return found


def earlier_form(rule: Rule) -> Rule:
    """Return a rule as earlier versions wrote it, whose copies came from the other direction's label."""
    actions = list(rule.actions)
    for index, action in enumerate(actions):
        if action == set_field("eth_src", identifiers.COPY_MAC):
            actions[index] = set_field("eth_src", actions[index + 1][2] ^ 1)
    return rule._replace(actions=tuple(actions))


def branch_dpids(network: Network, realization: Realization) -> list[int]:
    """Return a switch's dpid for each rule that one direction's copies need beyond the walk's own."""
    hops = (hop for tap in realization.taps if tap.node for hop in _hops(network, tap, False)[1:])
    return [network.nodes[name].dpid or 0 for name, _, _ in hops]


def _hops(network: Network, tap: Tap, reply: bool) -> list[walk.Hop]:
    """A tap with two ports gets the replies on its second, as from a hardware tap."""
    assert tap.node
    assert tap.branch
    ports = network.nodes[tap.node].functions[tap.function].ports
    assert ports
    fork = network.nodes[tap.branch.nodes[0]]
    return walk.hops_along(network, tap.branch, (fork.datapath or fork.name, 0), ports[reply])


def _send(addresses: tuple[int, int], port: int) -> tuple[Action, ...]:
    return set_field("eth_src", addresses[0]), set_field("eth_dst", addresses[1]), output(port)
