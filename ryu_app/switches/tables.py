"""The flow tables that one switch should have, given the programs of all the requests on it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

from ryu_app.model.network import Network
from ryu_app.rules.claim_index import ClaimIndex
from ryu_app.rules.claims import Claim, Place
from ryu_app.rules.flatten import Flattener
from ryu_app.rules.flows import Meter, Rule
from ryu_app.rules.icmp_errors import ErrorPlace
from ryu_app.rules.identifiers import SHARED_COOKIE
from ryu_app.rules.priority_tags import without_priority
from ryu_app.switches.nat_sharing import NatSharing

if TYPE_CHECKING:
    from ryu_app.switches.deployment import Deployment


class Change(NamedTuple):
    """One rule as the switch has it, and as it should. If that is refused, ``owner`` hears of it, with ``source``.

    The source is the claim or the rule that the change stems from. For a rule that no one request needs, and that
    keeps packets from a wider claim, it is the place.
    """

    had: Rule | None
    wanted: Rule | None
    owner: Deployment | None = None
    source: Claim | Rule | Place | None = None


class Form(NamedTuple):
    """What decides how programs become a switch's rules."""

    flat: bool  # it cannot run the pipeline
    first_fragment_has_ports: bool
    extended: bool = True  # it has the extensions of Open vSwitch that frames' priorities need


class Tables:
    """Each ``replace`` method takes a change to a request's program, and returns what that changes on the switch."""

    def __init__(self, network: Network, form: Form) -> None:
        self.form = form
        self.index = ClaimIndex(network.dataplane.unmatched != "drop", form.first_fragment_has_ports)
        self.sharing = NatSharing()
        self.flattener = Flattener(network) if form.flat else None

    def on_the_switch(self, rules: list[Rule]) -> list[Rule]:
        """Return what the switch has for some rules of a program."""
        if self.flattener:
            rules = [each for rule in rules for each in self.flattener.rules(rule)]
        return rules if self.form.extended else list(map(without_priority, rules))

    def replace_rule(
        self, owner: Deployment, had: Rule | None, wanted: Rule | None, meter: Meter | None
    ) -> list[Change]:
        """Replace a placement or a label rule. ``meter`` is the one that it uses, if that is new."""
        either = wanted or had
        assert either
        if either.cookie == SHARED_COOKIE:
            offers, key, offered = self.sharing.placements, either[:4], wanted
            had = offers.first(key)[1]
            self.sharing.offer_placement(owner, key, wanted, meter, bool(owner.entry and owner.entry.request.protect))
            owner, wanted = offers.first(key)
            if had == wanted and wanted != offered:
                return []
        return list(self._changes(had, wanted, owner, wanted))

    def replace_claim(self, owner: Deployment, old: Claim | None, new: Claim | None) -> list[Change]:
        """Replace a claim, and with it whatever else that changes at its place."""
        if old and new and old.is_offered != new.is_offered:
            return self.replace_claim(owner, old, None) + self.replace_claim(owner, None, new)
        either = new or old
        assert either
        if either.is_offered:
            offers, slot = self.sharing.claims, either[:3]
            old = offers.first(slot)[1]
            offers.put(slot, owner, new, in_front=bool(old and new and old.key != new.key))  # the rest will follow it
            owner, new = offers.first(slot)
        changes: list[Change] = []
        for had, wanted in self.index.replace(old, new) if old != new else ():
            if had and wanted and (had.key, had.cookie) == (wanted.key, wanted.cookie):
                continue
            before, after = had.rules() if had else [], wanted.rules() if wanted else []
            source = (owner, wanted) if wanted and wanted.key else (None, either.place)
            claim = wanted or had
            for old_rule, new_rule in zip_longest(before, after):
                change: tuple[Rule | None, Rule | None] = old_rule, new_rule
                if claim and claim.is_offered:
                    change = self.sharing.offer_claim_rule(claim[:3], (new_rule or old_rule)[:4], new_rule)
                if change[0] != change[1]:
                    changes += self._changes(*change, *source)
        return changes

    def replace_shared_rules(self, where: Place | ErrorPlace, network: Network | None) -> list[Change]:
        """Bring up to date the rules for the fragments of a place, or for some ICMP errors."""
        had, wanted = self.index.refresh(where, network)
        source = where if isinstance(where, Place) else None
        differing = (key for key in had | wanted if had.get(key) != wanted.get(key))
        return [change for key in differing for change in self._changes(had.get(key), wanted.get(key), None, source)]

    def _changes(
        self, had: Rule | None, wanted: Rule | None, owner: Deployment | None, source: Claim | Rule | Place | None
    ) -> Iterator[Change]:
        for before, after in self.flattener.replace(had, wanted) if self.flattener else [(had, wanted)]:
            if not self.form.extended:
                before, after = before and without_priority(before), after and without_priority(after)
            yield Change(before, after, owner, source)
