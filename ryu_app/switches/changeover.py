"""What an update asks of a rollout beyond a move: another match, other rates, another chain round a router.

A changed match has other slots. While it changes, three sorts of packets meet at a place:

- those of both matches, which must keep flowing;
- those of the new match alone, which must be dropped until its claim opens;
- those of the old match alone, which must be dropped for a moment if they could change owner behind a router.

So the rule that drops them is a *stand-in*: the shut claim, at a priority just beneath the request's open ones.
That works unless another request lies between the two priorities. Then it drops in its own slot, and hides the rest.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from ryu_app.admission.state.entry import Entry
from ryu_app.model.match import Match
from ryu_app.model.network import Network
from ryu_app.rules.claim_set import ClaimSet
from ryu_app.rules.claims import Claim
from ryu_app.rules.compiler import Program
from ryu_app.rules.overlap import claimed_pairs
from ryu_app.rules.pipeline import CLAIM_PRIORITIES, LOWEST_PRIORITY
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.footprint import Footprint

Places = Sequence[tuple[str, str | None]]  # as ``Realization.places``

_MOST_RIVALS = 256  # that are compiled to look at. With more, the worst is assumed


class Changeover:
    """The claims that one request has in slots that it no longer wants, and those that replace them."""

    def __init__(self, deployment: Deployment, footprint: Footprint) -> None:
        self._deployment = deployment
        self._footprint = footprint
        self._have = footprint.program
        self._compiled: dict[Deployment, tuple[Entry | None, Network, ClaimSet]] = {}  # of the rivals looked at

    def stale(self, want: Program) -> list[Claim]:
        """Return the claims in slots that are not wanted."""
        return [each for slot, each in self._have.claims.items() if slot not in want.claims]

    def beside(self, claim: Claim, want: Program) -> list[Claim]:
        """Return the stale claims that share packets with a wanted one."""
        return [each for each in self._own_beside(claim) if each[:3] not in want.claims]

    def ties(self, claim: Claim, want: Program) -> list[Claim]:
        """Return the stale claims that cannot be on a switch together with a wanted one."""
        return [each for each in self.beside(claim, want) if each.priority == claim.priority]

    def must_break(self, want: Program, places: Places, walks: Sequence[Places]) -> bool:
        """Return whether the old rules must go before the new come. ``walks`` are those that packets may be on."""
        forwarding = [each for each in self._have.claims.values() if each.key]
        group_of = self._deployment.network.group_of
        if any(each.past[1:3] != (group_of(places[0][0]), group_of(places[-1][0])) for each in forwarding):
            return True  # with other hosts there is nothing to lose, and both versions could load one link
        if any(self.ties(each, want) for each in want.claims.values()):
            return True
        routers = {each.place for each in want.claims.values() if not each.ingress}
        if not any(each.place in routers for each in forwarding):
            return False
        return not walks or any(_may_skip_a_function(self._deployment.network, old, places) for old in walks)

    def stand_in(self, claim: Claim, want: Program) -> bool:
        """Keep an ingress claim's packets from wider requests without hiding an old, open one.

        Return False if it is to be shut in its own slot after all.
        """
        beside = self.beside(claim, want)
        forwarding = [each for each in beside if each.key]
        peers = [each for each in forwarding if _marked(each) == _marked(claim)] or forwarding
        if not (claim.key and any(each.priority < claim.priority for each in peers)):
            return False
        if any(each.match == claim.match and not each.key for each in beside):
            return True
        if self._put_beneath(claim.shut()):
            return True
        # Its packets are its own or the rival's, and may stay so for now unless a router could mix the two up.
        routed = not all(each.ingress for program in (self._have, want) for each in program.claims.values())
        return not routed and any(each.match.covers(claim.match) for each in peers)

    def shut(self, claim: Claim, in_place: bool = True) -> None:
        """Have a stale claim drop those of its packets that none of the request's others takes.

        If no stand-in can do that, it drops them all, or without ``in_place`` goes.
        """
        shut = claim.shut()
        alone = in_place and not self._own_beside(claim)
        moved = not alone and self._put_beneath(shut)
        self._footprint.put_claim(claim, shut if in_place and not moved else None)

    def entangled(self, stale: Iterable[Claim]) -> bool:
        """Return whether another request could take a stale claim's packets behind a router."""
        return any(not each.ingress and self._has_rival(each, 0) for each in stale)

    def _own_beside(self, claim: Claim) -> list[Claim]:
        return [each for each in self._footprint.overlapping(claim) if each[:3] != claim[:3]]

    def _put_beneath(self, shut: Claim) -> bool:
        own = [shut, *self._own_beside(shut)]
        peers = [each for each in own if _marked(each) == _marked(shut)]
        priority = min(each.priority for each in (peers if len(peers) > 1 else own)) - 1
        if priority not in CLAIM_PRIORITIES or priority == LOWEST_PRIORITY - 1 or self._has_rival(shut, priority):
            return False
        self._footprint.put_claim(None, shut._replace(priority=priority))
        return True

    def _has_rival(self, claim: Claim, lowest: int) -> bool:
        """Return whether another request may have a claim for the same packets, from a priority up to its own."""
        switch = self._deployment.fabric.switches[claim.place.dpid]
        if not switch.indexed:
            return True
        others = [each for each in switch.deployments(partial(_may_meet, claim)) if each is not self._deployment]
        return len(others) > _MOST_RIVALS or any(
            lowest <= its.priority <= claim.priority
            for other in others
            for its in self._claims_of(other).overlapping(claim)
        )

    def _claims_of(self, other: Deployment) -> Footprint | ClaimSet:
        if other.rollout:
            return other.rollout.footprint
        known = self._compiled.get(other)
        if not (known and known[0] is other.entry and known[1] is other.network):
            known = self._compiled[other] = other.entry, other.network, ClaimSet(other.program().claims.values())
        return known[2]


def _marked(claim: Claim) -> bool:
    """Return whether a claim is not one of those for packets that lack their request's DSCP mark."""
    return claim.priority >= LOWEST_PRIORITY


def _may_meet(claim: Claim, other: Deployment) -> bool:
    """Return False if a deployment surely has no claim for the same packets. It compiles nothing."""
    made = other.entry and (other.entry.realization or other.entry.former)
    if other.rollout or not (made and other.entry):
        return other.rollout is not None
    reply, source, sink, _ = claim.past
    pairs, match = claimed_pairs(other.network, other.entry.request, made), other.entry.request.match
    kept = Match(match.protocol, dst_port=match.dst_port)  # what no NAT changes
    forward = any(ends[1] == (source if reply else sink) for ends in pairs)
    back = any((ends[1] if reply else ends[0]) == sink for ends in pairs)
    return (forward and kept.overlaps(claim.match)) or (back and kept.mirrored().overlaps(claim.match))


def _may_skip_a_function(network: Network, old: Places, new: Places) -> bool:
    """Return whether a packet that changes from one walk to the other at a router could follow neither chain.

    It cannot if the two differ only before that router, or only after it.
    """
    before, after = ([function for _, function in places] for places in (old, new))
    return old != new and any(
        before[:i] != after[:j] and before[i:] != after[j:] for i, j in _shared_routers(network, old, new)
    )


def _shared_routers(network: Network, old: Places, new: Places) -> Iterator[tuple[int, int]]:
    for j, (node, function) in enumerate(new):
        if function and network.nodes[node].functions[function].mode == "routed":
            yield from ((i, j) for i, place in enumerate(old) if place == new[j])
