"""A request on the switches."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Instance, Network
from ryu_app.model.realization import Realization
from ryu_app.rules.compiler import Program, compile_entry, dpids_of
from ryu_app.service.switching import REFUSAL_CODES, Refusal
from ryu_app.switches import openflow
from ryu_app.switches.handover import Handover
from ryu_app.switches.outbox import Sent
from ryu_app.switches.switch import Switch
from ryu_app.switches.tasks import Scheduler, Signal

if TYPE_CHECKING:
    from ryu_app.switches.rollout import Rollout


@dataclass
class Fabric:
    """What all rollouts share."""

    scheduler: Scheduler
    handover: Handover
    switches: dict[int, Switch]
    cut_off: Callable[[int], bool]  # whether a switch is known to pass no packets
    on_refusal: Callable[[Refusal], None]
    on_gone: Callable[[Deployment], None]
    awaits_start: Callable[[Realization | None], bool]  # whether it needs an instance on demand that is not running
    is_intact: Callable[[Realization], bool]  # whether its instances run, and nothing on its shares is known to be down
    started: Signal = field(default_factory=Signal)
    partly_served: set[str] = field(default_factory=set)  # the requests to be aimed anew when an instance has started

    def ready_part(self, entry: Entry) -> Entry | None:
        """Return an entry without its walks that await a start; None if none does, or no other can take connections.

        If no share is left, the latest closing walk stands in for them, provided that it has the same functions.
        """
        made = entry.realization
        if not (made and made.others and self.awaits_start(made)):
            return None
        if not (ready := [each for each in entry.placements if not self.awaits_start(each.walk)]):
            return None
        if ready[0].role == "closing":
            latest = ready.pop()
            if [stop.function for stop in latest.walk.stops] != [stop.function for stop in made.stops]:
                return None
            ready.insert(0, latest._replace(walk=latest.walk._replace(until=None)))
        self.partly_served.add(entry.id)
        return entry.placed_on(ready)


def spares_rules(entry: Entry | None) -> bool:
    """Return whether an entry is a refused request or a recalled loan, which has rules only where it must."""
    return bool(entry and entry.cause and (entry.loan or entry.cause.code in REFUSAL_CODES))


class Deployment:
    """A request on the switches. While it has no rollout, it has just its entry's program, which is never kept."""

    __slots__ = ("entry", "fabric", "id", "network", "rollout", "unsettled")

    def __init__(self, fabric: Fabric, request_id: str, network: Network, entry: Entry | None) -> None:
        self.fabric = fabric
        self.id = request_id
        self.network = network
        self.entry = entry
        self.rollout: Rollout | None = None
        self.unsettled = False  # packets of an earlier walk may still come out of a function

    def program(self) -> Program:
        """Return what it should have."""
        entry = self.entry
        return compile_entry(self.network, entry, on_demand=spares_rules(entry))

    def footprint(self) -> Program:
        """Return what it has, as far as is known."""
        return self.rollout.have if self.rollout else self.program()

    def served(self) -> tuple[Network, Entry] | None:
        """Return its network and entry, unless a rollout is still working towards them. For any thread.

        The reconciler marks a rollout as not serving before it sets a new aim, so the rollout is read after the aim.
        The entry is then compared again, since by now the rollout may have finished with a later one.
        """
        entry = self.entry
        network = self.network
        rollout = self.rollout
        if not entry or (rollout and not rollout.serving) or self.entry is not entry:
            return None
        return network, entry

    def sends_to(self, instance: Instance) -> bool:
        """Return whether it may have a walk through an instance on the switches. For any thread."""
        entry = self.entry  # first, as in ``served``
        if rollout := self.rollout:
            return any(instance in places for places in rollout.walks)
        return bool(entry and entry.realization and instance in entry.realization.needed_instances)

    def dpids(self) -> Collection[int]:
        """Return the switches on which it may have rules."""
        if rollout := self.rollout:
            return rollout.dpids
        return dpids_of(self.network, self.entry)

    def refused(self, switch: Switch, sent: Sent, error: openflow.Error | None) -> bool:
        """Take a refused change; with no ``error``, one that was out of date. Return whether to audit the switch."""
        return self.rollout.refused(switch, sent, error) if self.rollout else True
