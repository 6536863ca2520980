"""What requests on their way out still take on the switches, which others must wait for.

Admission frees capacity, tags and meter ids at the moment of a commit. The switches go on using them a little longer.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import to_units
from ryu_app.model.network import Network
from ryu_app.rules.claim_set import ClaimSet
from ryu_app.rules.claims import Claim, Place

if TYPE_CHECKING:
    from ryu_app.switches.rollout import Rollout

Load = dict[int, int]  # in the ledger's units, by the number that ``Handover`` gave the resource


class Handover:
    """Counts the load that the switches let in, and lists what each rollout has but no longer wants."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}  # they outlast reloads, unlike a network's indices
        self._indices: dict[Network, list[int]] = {}
        self._capacity: dict[int, int] = {}
        self._load: dict[int, int] = defaultdict(int)
        self._overdrawn: dict[Rollout, None] = {}  # those charged for more than they want
        self._ids: dict[Hashable, Rollout] = {}  # by tag, and by dpid and meter id
        self._claims: dict[Place, dict[Rollout, None]] = {}  # who has leftover claims there
        self._claim_sets: dict[Rollout, ClaimSet] = {}  # those claims, once another rollout has asked about them
        self._listed: dict[Rollout, tuple[list[Hashable], list[Claim]]] = {}
        self.woken: list[Rollout] = []  # those that waited for leftovers which have changed since the last batch

    def set_network(self, network: Network) -> None:
        """Take the capacities of another network."""
        names = ((each.kind, each.name, each.leaving) for each in network.resources)
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in names]
        self._indices = dict(list(self._indices.items())[-1:]) | {network: numbers}
        self._capacity = {n: to_units(each.capacity) for n, each in zip(numbers, network.resources, strict=True)}

    def load_of(self, network: Network, entry: Entry | None) -> Load:
        """Return what an entry of the present network, or of the one before, is entitled to."""
        load: Load = {}
        if entry and entry.realization:
            numbers, last_demand, units = self._indices[network], None, 0
            for resource, demand in entry.realization.uses(network):
                if demand != last_demand:  # most uses have the same
                    last_demand, units = demand, to_units(demand)
                number = numbers[resource]
                load[number] = load.get(number, 0) + units
        return load

    def detour_load(self, network: Network, entry: Entry | None, is_down: Callable[[str], bool]) -> Load:
        """Return what a protected entry puts on its detours beyond ``load_of``, since links of its walk have failed."""
        load: Load = {}
        if entry and (made := entry.realization) and made.backup:
            numbers = self._indices[network]
            failed = set(filter(is_down, {cut for detour in made.backup.detours for cut in detour.protects}))
            if failed:
                for cut, resource, demand in made.backup.uses(network, made.segments):
                    if cut in failed:
                        load[numbers[resource]] = load.get(numbers[resource], 0) + to_units(demand)
        return load

    def charge(self, before: Load, after: Load) -> None:
        """Replace one request's part of the load."""
        for resource, units in before.items():
            self._load[resource] -= units
        for resource, units in after.items():
            self._load[resource] += units

    def room(self, resource: int) -> int:
        """Return how much more load a resource can take."""
        return self._capacity.get(resource, 0) - self._load[resource]

    def set_leftovers(
        self, rollout: Rollout, overdrawn: bool, ids: Iterable[Hashable], claims: Iterable[Claim]
    ) -> None:
        """Replace what is listed for a rollout."""
        old_ids, old_claims = self._listed.pop(rollout, ((), ()))
        for each in old_ids:
            self._ids.pop(each, None)
        for place in {claim.place for claim in old_claims}:
            del self._claims[place][rollout]
            if not self._claims[place]:
                del self._claims[place]
        self._claim_sets.pop(rollout, None)
        self._overdrawn.pop(rollout, None)
        if overdrawn:
            self._overdrawn[rollout] = None
        listed = list(ids), list(claims)
        if any(listed):
            self._listed[rollout] = listed
            self._ids.update(dict.fromkeys(listed[0], rollout))
            for claim in listed[1]:
                self._claims.setdefault(claim.place, {})[rollout] = None

    def in_the_slot(self, rollout: Rollout, claim: Claim) -> Rollout | None:
        """Return who has a leftover whose rules would tie with a claim's."""
        return next((who for who, its in self._beside(rollout, claim) if its.priority == claim.priority), None)

    def in_the_way(self, rollout: Rollout, ids: Iterable[Hashable], claims: Iterable[Claim]) -> Rollout | None:
        """Return who has a leftover that could be taken for a rollout's own, or load that leaves it no room."""
        if self._ids:
            for each in ids:
                if (who := self._ids.get(each, rollout)) is not rollout:
                    return who
        if self._claims:
            for ours in claims:
                for who, its in self._beside(rollout, ours):
                    # Admission ranked ours against the other's new slot.
                    if its.priority < ours.priority and who.has_unreserved_matches:
                        return who
                    if its.priority == ours.priority or (its.key and not (_first(its) and _first(ours))):
                        return who
        for resource, units in rollout.wanted_load.items():
            more = units - rollout.load.get(resource, 0)
            if more > max(0, self.room(resource)):
                holders = [who for who in self._overdrawn if who.excess(resource)]
                if holders:
                    return next((who for who in holders if not who.waits_for), holders[0])
        return None

    def _beside(self, rollout: Rollout, claim: Claim) -> Iterator[tuple[Rollout, Claim]]:
        for who in self._claims.get(claim.place, ()):
            if who is not rollout:
                if who not in self._claim_sets:
                    self._claim_sets[who] = ClaimSet(self._listed[who][1])
                yield from ((who, its) for its in self._claim_sets[who].overlapping(claim) if not its.ends_alike(claim))


def _first(claim: Claim) -> bool:
    """Return whether a claim sees packets as their source sent them, where priorities alone decide."""
    return claim.ingress and not claim.past.reply
