"""Takes one request from what it has on the switches to what the committed state wants for it.

It makes before it breaks. Claims, meters and label rules go in first: a claim drops its packets while it has no
placement, and no packet reaches the labels yet. Once they are confirmed, the placements are added or repointed, each in
one message. The old walk goes once its packets have left.

After an update, meters are lowered before that and raised after it, and changeover.py sees to a changed match.
A walk through an instance on demand gets no rule until that runs. Meanwhile the old walks stay. If they may not, the
request is served on its other walks, or its packets are dropped.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Container, Iterable
from typing import Any, cast

from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.rules.allocator import need_under
from ryu_app.rules.claims import Claim, Past, Place
from ryu_app.rules.compiler import Program, has_walk, serving_dpids, settling_rules
from ryu_app.rules.connections import SETTLING
from ryu_app.rules.detours import group_of
from ryu_app.rules.flatten import is_too_large
from ryu_app.rules.flows import Meter, Rule, RuleKey
from ryu_app.rules.pipeline import CONNECTION_TABLE, PLACEMENT_TABLE, TRACKING_TABLES
from ryu_app.service.switching import Refusal
from ryu_app.switches import crowding, openflow
from ryu_app.switches.changeover import Changeover, Places
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.footprint import Footprint
from ryu_app.switches.handover import Load
from ryu_app.switches.outbox import Sent
from ryu_app.switches.switch import NO_TRACKING, TOO_LARGE, Switch, refusal
from ryu_app.switches.tasks import Signal, Steps, Task
from ryu_app.switches.turns import Turn

_LOG = logging.getLogger("pathfold")
# Seconds.
LINGER = 1.0  # for which an old walk stays after a move
IN_FLIGHT = 0.05  # for which packets may still be on their way, where someone has to wait for them
MOVE_TIMEOUT = 2.0  # for which an old walk may keep another request waiting
START_WAIT = 1.0  # for which the answer to a request with no old walk waits for an instance to start
_LOAN_POLL = 0.005  # between looks at loans that are to leave a switch
REPAIR_DELAYS = (0.2, 0.5, 1.0)  # between refused repairs of a request that was being served

_Error = tuple[Switch, openflow.Error]
_MeterTest = Callable[[int | None, int | None], bool]
_SHORT_OF_ROOM = (openflow.TABLE_FULL, openflow.OUT_OF_METERS)


def _gains_meter(old: int | None, new: int | None) -> bool:
    return old is None and new is not None


def _keeps_meter(old: int | None, new: int | None) -> bool:
    return old is None or new is not None


def rollout_of(deployment: Deployment) -> Rollout:
    """Return a deployment's rollout, a new one if it has none."""
    deployment.rollout = deployment.rollout or Rollout(deployment)
    return deployment.rollout


def _tagged(entry: Entry | None) -> dict[int, tuple[Places, object]]:
    """Return what each of an entry's tags stands for. A loan's has no generations, so it is for one walk alone."""
    if not (entry and entry.realization and has_walk(entry)):
        return {}
    walks = zip(entry.allocation.each, entry.realization.walks, strict=True)
    return {own.tag: (made.places, entry.loan and made.segments) for own, made in walks}


def _functions(places: Places) -> list[str | None]:
    return [function for _, function in places]


class Rollout(Task):
    """A deployment while it changes. Each step works from ``have``, so it can be given a new aim at any point."""

    def __init__(self, deployment: Deployment) -> None:
        super().__init__()
        self._deployment = deployment
        self._fabric = fabric = deployment.fabric
        self._switches = fabric.switches
        entry = deployment.entry
        self._want = deployment.program()
        self.footprint = Footprint(deployment, self._want.copy())
        self.have = self.footprint.program
        self.dpids = self.have.dpids()
        self.load = self.wanted_load = fabric.handover.load_of(deployment.network, entry)
        self.serving = self._was_served = bool(entry and entry.realization)  # it has all of its entry's program
        self.waits_for: Rollout | None = None
        self._tags = _tagged(entry)
        self._involved: set[Switch] = set()
        self._error: _Error | None = None
        self._on_detours = False
        self._carrying = entry.realization if entry and has_walk(entry) else None  # the last one that was served
        self._must_break = self._hurried = self._awaited_start = False
        self._updated = False  # ``have`` may be of another version of the request
        self._sole_walk: tuple[Places, float] | None = None  # the only one that packets enter, and since when
        self._changeover = Changeover(deployment, self.footprint)
        self._seq = entry.seq if entry else None  # of the request that ``have`` was made for
        self._turn = Turn(self, fabric.scheduler)
        self._waiters: list[threading.Lock] = []
        self._released = Signal()

    # What the reconciler and audits call

    def aim(self, network: Network, entry: Entry | None) -> None:
        """Take a new aim, and list what is left over by it. ``start`` sets out, once all have done so."""
        deployment = self._deployment
        self.serving = self._was_served = False  # first, for ``Deployment.served``
        if entry and (old := deployment.entry) and old.seq == entry.seq:
            self._updated |= old.request.document != entry.request.document
        deployment.network, deployment.entry = network, entry
        self._want = deployment.program()
        self.wanted_load = self._fabric.handover.load_of(network, entry)
        for dpid in self._want.dpids() - self.dpids:
            self._switches[dpid].add_user(deployment)
            self.dpids.add(dpid)
        self._list_leftovers()

    def count_detours(self, load: Load) -> None:
        """Charge the request for the traffic on its detours, and exempt the request from the move timeout."""
        if load and not self._on_detours:
            self._on_detours = True
            self._charge(self.load | {r: self.load.get(r, 0) + units for r, units in load.items()})

    def start(self, sent: list[RuleKey] | None = None) -> None:
        """Set out from what it has now. ``sent`` are the keys of the rules that a fast reroute has just changed."""
        if sent:
            self._charge_for_both()
            self._repoint(sent=set(sent))
        self._turn.step_aside()
        self.waits_for = None
        self._fabric.scheduler.start(self, self._run())

    def take_freed_slots(self) -> None:
        """If it was woken and has yet to run, reserve the slots that another has left, in the batch that frees them.

        Otherwise their packets would go to a wider request until the next batch.
        """
        if self.waits_for:
            self._reserve_ingress_matches()

    def tell(self, waiter: threading.Lock) -> None:
        """Release a lock when the change is confirmed, or cannot be for now."""
        self._waiters.append(waiter)

    def lacks(self, keys: Iterable[tuple[Any, ...]], placements: list[Rule], claims: list[Claim]) -> None:
        """Take an audit's findings: the keys of label rules and meters, placements, and open claims.

        The audit removes what the switch has in place of the last two, which may be of an earlier walk.
        """
        self.serving = False
        self._deployment.unsettled |= bool(placements or claims)
        self.footprint.missing.update(keys)
        for rule in placements:
            self.footprint.put_rule(rule[:4], None, send=False)
        for claim in claims:
            self.footprint.put_claim(claim, claim.shut(), send=False)
        self.start()

    def refused(self, switch: Switch, sent: Sent, error: openflow.Error | None) -> bool:
        """As ``Deployment.refused``."""
        what, have, want = sent.what, self.have, self._want
        if isinstance(source := sent.source or what, Claim):
            wanted = want.claims.get(source[:3]) == source
            if have.claims.get(source[:3]) == source:
                self.footprint.put_claim(source, source.shut())
        else:
            key = source[:2] if isinstance(source, Meter) else source[:4]
            wanted = source in (want.rules.get(key), want.meters.get(key))  # type: ignore[arg-type]
            if key in have.rules or key in have.meters:
                self.footprint.missing.add(key)
        self.footprint.taken[switch] -= sent.fresh and isinstance(what, Rule)
        if wanted and error and not self._error:
            self._error = switch, error
            self._fabric.scheduler.wake(self)
        elif wanted and not self._error and isinstance(what, Rule) and group_of(what):
            self.serving = False  # its group was gone. The audit will show that, and then it is sent again.
            self.start()
        return not (error or self._error)

    @property
    def has_unreserved_matches(self) -> bool:
        """Whether it is changing its match, and has not taken all its new slots yet."""
        return self._updated and not self._want.claims.keys() <= self.have.claims.keys()

    @property
    def walks(self) -> list[Places]:
        """The stops of each walk that it may have on the switches. For any thread."""
        return [places for places, _ in list(self._tags.values())]

    def excess(self, resource: int) -> bool:
        """Return whether it is charged for more of a resource than it wants."""
        return self.load.get(resource, 0) > self.wanted_load.get(resource, 0)

    def release_waiters(self) -> None:
        """Let those who wait for the change have their answer."""
        while self._waiters:
            self._waiters.pop().release()

    # The steps

    def _run(self) -> Steps[None]:
        entry = self._deployment.entry
        if entry and entry.seq != self._seq:
            if self._seq is not None:
                # Another request had the id. Its rules go at once, but this one need not wait for its switches.
                next(self._withdraw(Program({}, {}, {}), {}), None)
                self._carrying = None
            self._seq = entry.seq
        if entry and entry.realization and has_walk(entry):
            if self._fabric.awaits_start(entry.realization):
                entry = yield from self._await_start(entry)
            if not (yield from self._serve(entry)):
                return
            assert entry.realization
            self.serving = self._was_served = True
            self._sole_walk = entry.realization.places, self._fabric.scheduler.clock()
            self._on_detours = self._awaited_start = False
            self._carrying = entry.realization
            self._deployment.unsettled = False
            self.release_waiters()
            self._turn.leave_queue()
            if not any(c.ingress and slot not in self._want.claims for slot, c in self.have.claims.items()):
                self._charge(self.wanted_load)
            yield from self._linger()
            yield from self._withdraw(self._want, self.wanted_load)
        else:
            self._carrying = None
            self._reserve_ingress_matches()
            yield from self._withdraw(self._want, {})
            while other := self._reserve_ingress_matches():
                yield from self._wait_for(other, self._fabric.scheduler.clock())
        self._turn.step_aside()
        for switch, mark in list(self.footprint.marks.items()):
            while switch.reachable and not (switch.usable and switch.confirmed >= mark):
                yield switch.signal(mark), None
        self.serving = bool(entry and entry.realization)
        self.release_waiters()
        if entry and entry.loan and not entry.realization:
            for switch in self.footprint.marks:
                if error := crowding.unshielded(self._deployment, switch):
                    crowding.evict(self._deployment, switch, error)
        yield from self._quiet()
        self._release_old_tags()
        self._settle()

    def _serve(self, entry: Entry) -> Steps[bool]:
        """Put an accepted entry's program in place, or report that a switch will not have it."""
        if self._updated and self._sole_walk and len(self._tags) > 1:  # let the packets leave the walks before that
            while self._fabric.scheduler.clock() < (clear := self._sole_walk[1] + IN_FLIGHT):
                yield None, clear
        if self._must_break or self._crosses_itself(entry):
            yield from self._break()
        alone: set[Switch] = set()
        delays, loans_at_once = list(REPAIR_DELAYS if self._was_served else ()), 1
        while True:
            yield from self._await_clear_way(entry)
            alone.update([self._turn.queued_at] if self._turn.queued_at else ())
            before, load = self.have.copy(), self.load
            self._error = self._beyond_limits()
            flipped = False if self._error else (yield from self._install(entry))
            if not self._error:
                return True
            (switch, error), taken = self._error, self.footprint.taken[self._error[0]]
            old_walk_there = not flipped and self._has_leftovers_on(switch, before)
            yield from self._break() if flipped else self._withdraw(before, load)
            self._turn.step_aside()
            if error in _SHORT_OF_ROOM and switch not in alone:  # others may have taken the room, and failed too
                self._turn.join_queue(switch)
            elif not entry.loan and (loans := crowding.loans_to_clear(switch, error, loans_at_once)):
                loans_at_once *= 4
                yield from self._clear_loans(loans, switch, error)
            elif error in _SHORT_OF_ROOM and old_walk_there:
                self._turn.join_queue(switch)
                yield from self._break()
            elif delays:
                yield from self._fabric.scheduler.sleep(delays.pop(0))
            else:
                self._report(entry, switch, error, taken)
                return False

    def _clear_loans(self, loans: list[Deployment], switch: Switch, error: openflow.Error) -> Steps[None]:
        """Have loans taken off a switch, and wait until that has been sent."""
        scheduler = self._fabric.scheduler
        going, late = [(each, crowding.evict(each, switch, error)) for each in loans], scheduler.clock() + MOVE_TIMEOUT
        while any(each.entry is entry for each, entry in going):
            if scheduler.clock() >= late:
                self.release_waiters()
                break
            yield from scheduler.sleep(_LOAN_POLL)
        yield from scheduler.sleep(_LOAN_POLL)
        self._turn.join_queue(switch)

    def _install(self, entry: Entry) -> Steps[bool]:
        """Make one attempt, which leaves ``_error`` set if it fails. Return whether it changed where packets go."""
        self._tags, self._sole_walk = self._tags | _tagged(entry), None
        self._charge_for_both()
        self.footprint.taken.clear()
        self._turn.occupy(self._involved)
        have = self.have
        admitting = any(each.ingress and have.forwards(each) for each in have.claims.values())
        shut = [each for slot, each in self._want.claims.items() if not have.forwards(have.claims.get(slot))]
        inner = [each for each in shut if not each.ingress]
        contested = bool(inner) and (self._deployment.unsettled or any(map(self._undercut, inner)))
        self._put_meters(admitting)
        if admitting:
            self._put_settling_rules(entry)
        self._put_new_labels()
        for each in shut if not admitting else ():
            if (each.ingress or not contested) and not have.forwards(each):
                self.footprint.put_claim(have.claims.get(each[:3]), each)
        if not (yield from self._confirmed()):
            return False
        must_wait = contested and len(inner) < len(shut)
        in_a_step_of_their_own = admitting or contested or any(each.shared for each in inner)
        if in_a_step_of_their_own and not (yield from self._open_claims(inner, must_wait)):
            return False
        way_back = [each for each in shut if admitting and each.ingress and each.past.reply]
        if way_back and not (yield from self._open_claims(way_back)):  # before anything is sent that they answer
            return True
        if not (yield from self._redirect_traffic(admitting)):
            return True
        if not (yield from self._retire_marks()):
            return True
        if self._updated and not (yield from self._retire()):
            return True
        yield from self._raise_meters()
        return True

    def _put_meters(self, admitting: bool) -> None:
        """Add the meters, or change their rates. While the old walk admits packets, no rate is raised."""
        for key, meter in self._want.meters.items():
            had = self.have.meters.get(key)
            for_both = had if had and admitting and had.rate < meter.rate else meter  # the old walk has no more room
            if had != for_both or key in self.footprint.missing:
                self.footprint.put_meter(key, for_both)

    def _put_new_labels(self) -> None:
        """Add the label rules that the switches lack. No packet reaches them yet."""
        for key, rule in self._want.rules.items():
            if rule.table != PLACEMENT_TABLE and (key not in self.have.rules or key in self.footprint.missing):
                self.footprint.put_rule(key, rule)

    def _put_settling_rules(self, entry: Entry) -> None:
        """As tracking begins, let the flows that are under way show themselves. The rules go after ``_linger``."""
        made = entry.realization
        if made and made.others and not any(key[1] == CONNECTION_TABLE for key in self.have.rules):
            for rule in settling_rules(self._deployment.network, entry):
                self.footprint.put_rule(rule[:4], rule)

    def _retire_marks(self) -> Steps[bool]:
        """Stop tracked connections from entering the walks that have gone. Return whether the switches took that."""
        marks = (key for key in self.have.rules if key[1] == CONNECTION_TABLE and key[2] != SETTLING)
        if not (stale := [key for key in marks if key not in self._want.rules]):
            return True
        for key in stale:
            self.footprint.put_rule(key, None)
        return (yield from self._confirmed())

    def _open_claims(self, claims: list[Claim], must_wait: bool = False) -> Steps[bool]:
        """Open some claims. Return whether the switches took that.

        With ``must_wait``, the packets that a wider request let in must first be past their functions. Beyond a shared
        NAT the same holds for its replies, before the ingress behind that NAT opens.
        """
        if must_wait:
            # A bond's other switch may be away, and still let them in as the wider request's.
            yield from self._confirmed_or_cut_off(each for each in self.footprint.marks if not each.reachable)
            yield from self._fabric.scheduler.sleep(IN_FLIGHT)
            if not (yield from self._confirmed()):
                return False
        for each in claims:
            if each.placement not in self.have.rules:
                self.footprint.put_rule(each.placement, self._want.rules[each.placement])
            self.footprint.put_claim(self.have.claims.get(each[:3]), each)
        if must_wait and any(each.shared for each in claims) and (yield from self._confirmed()):
            yield from self._fabric.scheduler.sleep(IN_FLIGHT)
        return (yield from self._confirmed())

    def _redirect_traffic(self, admitting: bool) -> Steps[bool]:
        """Send packets along the new walk. Return whether the switches took that."""
        if admitting and self._updated:
            # Rules that gain a meter go first and those that lose one last, so that both walks' limits hold meanwhile.
            for now in (_gains_meter, _keeps_meter):
                self._repoint(now)
                if not (yield from self._confirmed()):
                    return False
        self._repoint()
        return (yield from self._confirmed())

    def _raise_meters(self) -> Steps[None]:
        """Give their new rates to the meters that ``_put_meters`` held back."""
        held_back = {key: meter for key, meter in self._want.meters.items() if self.have.meters[key] != meter}
        if not held_back:
            return
        for key, meter in held_back.items():
            self.footprint.put_meter(key, meter)
        yield from self._confirmed()

    def _repoint(self, now: _MeterTest = lambda old, new: True, sent: Container[RuleKey] = ()) -> None:
        """Make the changes that send packets the new way. ``now`` picks some by their old and new meters."""
        have, want = self.have, self._want
        for key, rule in want.rules.items():
            had = have.rules.get(key)
            if (had != rule or key in self.footprint.missing) and now(had and had.meter, rule.meter):
                self.footprint.put_rule(key, rule, send=key not in sent)
        for slot, each in want.claims.items():
            if (old := have.claims.get(slot)) != each:
                placement = want.rules[each.placement]
                if now((have.rules.get(old.placement, placement) if old else placement).meter, placement.meter):
                    self.footprint.put_claim(old, each)

    def _retire(self) -> Steps[bool]:
        """Take away the claims of the match that it had. Return whether the switches took that."""
        changeover, want = self._changeover, self._want
        stale, places = changeover.stale(want), {each.place for each in want.claims.values()}
        if not any(each.ingress or each.place in places for each in stale):
            return True
        entangled = changeover.entangled(stale)
        for replaced in (True, False):
            if going := [each for each in stale if each.key and (each.place in places) == replaced]:
                if not replaced:  # packets that are on their way still need these
                    yield from self._fabric.scheduler.sleep(IN_FLIGHT)
                for each in going:
                    if entangled:
                        changeover.shut(each)
                    else:
                        self.footprint.put_claim(each, None)
                self._list_leftovers()
                if not (yield from self._confirmed()):
                    return False
        for offered in (True, False):  # a claim that others share cannot be shut, so it goes while the rest still drop
            if going := [each for each in changeover.stale(want) if each.is_offered == offered]:
                if entangled:
                    yield from self._fabric.scheduler.sleep(IN_FLIGHT)
                for each in going:
                    self.footprint.put_claim(each, None)
                if not (yield from self._confirmed()):
                    return False
        return True

    def _linger(self) -> Steps[None]:
        """Leave the old walk in place for the packets that are on it."""
        clock = self._fabric.scheduler.clock
        moved = clock()
        while self.have != self._want and clock() < (end := moved + (IN_FLIGHT if self._hurried else LINGER)):
            yield None, end
        self._hurried = False

    def _withdraw(self, keep: Program, load: Load) -> Steps[None]:
        """Take away all that is not in ``keep``.

        If a wider request has a claim behind one of the same functions, packets could enter as one request's and go
        on as the other's. Then every claim drops until the packets that are on their way have gone.
        """
        have, footprint = self.have, self.footprint
        going = [each for slot, each in have.claims.items() if keep.claims.get(slot) != each]
        inner = [each for each in going if not each.ingress and each[:3] not in keep.claims]
        entangled = any(map(self._undercut, inner))
        self._deployment.unsettled |= not self.serving and any(map(have.forwards, inner))
        placements = [key for key, rule in have.placements().items() if keep.rules.get(key) != rule]
        carries_others = any(map(self._carries_others, placements))
        for each in going:
            footprint.put_claim(each, keep.claims.get(each[:3]) or (each.shut() if entangled else None))
        for key in placements:
            footprint.put_rule(key, keep.rules.get(key))
        if carries_others:  # their packets may still be on its labels
            yield from self._let_packets_leave()
        for key in [key for key, rule in have.rules.items() if keep.rules.get(key) != rule]:
            footprint.put_rule(key, keep.rules.get(key))
        for meter_key in [key for key, meter in have.meters.items() if keep.meters.get(key) != meter]:
            footprint.put_meter(meter_key, keep.meters.get(meter_key))
        self._charge(load)
        for offered in (True, False) if entangled else ():
            if stale := [c for slot, c in have.claims.items() if slot not in keep.claims and c.is_offered == offered]:
                yield from self._let_packets_leave()
                for each in stale:
                    footprint.put_claim(have.claims.get(each[:3]), None)
                self._list_leftovers()

    def _let_packets_leave(self) -> Steps[None]:
        yield from self._quiet()
        yield from self._fabric.scheduler.sleep(IN_FLIGHT)

    def _break(self) -> Steps[None]:
        """Stop all the request's traffic, and wait until none of it is on its way."""
        self._must_break, self._carrying = True, None
        self._reserve_ingress_matches()
        shut = {
            slot: each.shut(self.have.claims[slot].on_demand)
            for slot, each in self._want.claims.items()
            if each.ingress and slot in self.have.claims
        }
        yield from self._withdraw(Program({}, {}, shut), {})
        yield from self._quiet()
        self._release_old_tags()
        self._must_break = False

    def _reserve_ingress_matches(self) -> Rollout | None:
        """Put the ingress claims in their places, shut. Return who is still in the slot of one."""
        other = None
        for slot, each in self._want.claims.items():
            if not each.ingress or slot in self.have.claims:
                continue
            if holder := self._fabric.handover.in_the_slot(self, each):
                other = holder
            elif self._updated and not self._must_break and self._changeover.stand_in(each, self._want):
                self._list_leftovers()
            else:
                if self._updated:
                    for tied in self._changeover.ties(each, self._want):
                        self._changeover.shut(tied, in_place=False)
                self.footprint.put_claim(None, each.shut() if each.key else each)
        return other

    def _settle(self) -> None:
        deployment = self._deployment
        for dpid in self.dpids - self._want.dpids():
            self._switches[dpid].users -= 1
        deployment.rollout = None
        del self._turn  # it refers back, and a cycle that the collector has frozen would never be freed
        if not deployment.entry:
            self._fabric.on_gone(deployment)

    # Waiting

    def _await_start(self, entry: Entry) -> Steps[Entry]:
        """Wait until an entry's instances run, and return what is to be served.

        Its packets keep to the old walks if they may. If not, it aims at its walks that are ready, or they are dropped.
        """
        fabric = self._fabric
        answer_at = fabric.scheduler.clock() + START_WAIT
        self._awaited_start = True
        while fabric.awaits_start(entry.realization):
            if self._must_break or (self._tags and not self._may_keep_old_walk(entry)):
                if part := fabric.ready_part(entry):
                    self.aim(self._deployment.network, part)
                    return part
                yield from self._break()
                continue
            other = self._reserve_ingress_matches()
            late = fabric.scheduler.clock() >= answer_at
            if late and not self._carrying:
                self.release_waiters()
            if other:
                yield from self._wait_for(other, answer_at - START_WAIT)
            else:
                yield fabric.started, None if late else answer_at
        return entry

    def _may_keep_old_walk(self, entry: Entry) -> bool:
        """Return whether the old walk works, and after an update has the functions and the match of the new version."""
        assert entry.realization
        if not self._is_carrying():
            return False
        if not self._updated:
            return True
        same_match = all(slot in self.have.claims for slot, each in self._want.claims.items() if each.ingress)
        return same_match and all(_functions(old) == _functions(entry.realization.places) for old in self.walks)

    def _is_carrying(self) -> bool:
        return bool(self._carrying and (self._on_detours or self._fabric.is_intact(self._carrying)))

    def _await_clear_way(self, entry: Entry) -> Steps[None]:
        """Wait until the switches can be changed, nobody's leftovers are in the way, and it is this one's turn."""
        have, want, since = self.have, self._want, self._fabric.scheduler.clock()
        while True:
            other = self._reserve_ingress_matches()
            changes = [key[0] for key, meter in want.meters.items() if have.meters.get(key) != meter]
            changes += [key[0] for key, rule in want.rules.items() if have.rules.get(key) != rule]
            changes += [slot[0].dpid for slot, each in want.claims.items() if have.claims.get(slot) != each]
            changes += [key[0] for key in self.footprint.missing if key in want.rules or key in want.meters]
            self._involved = {self._switches[dpid] for dpid in changes}
            ids = [*_tagged(entry), *want.meters]
            if switch := self._unready(confirming=False):
                yield from self._wait_at(switch, 0)
            elif other := other or self._fabric.handover.in_the_way(self, ids, want.claims.values()):
                self._turn.leave_queue()
                yield from self._wait_for(other, since)
            elif not self._turn.is_ours(self._involved):
                yield Signal(), None  # whoever is before it in the queue wakes it
            else:
                return

    def _confirmed(self) -> Steps[bool]:
        """Wait until the switches have confirmed its changes and can take more. Return whether they took them all."""
        while switch := self._unready(confirming=True):
            yield from self._wait_at(switch, self.footprint.marks.get(switch, 0))
        for switch in self._involved:
            for rule, place, error in switch.exposed.values():
                if any(c.place == place and c.priority <= rule.priority for c in self._want.claims.values()):
                    self._error = self._error or (switch, error)
        return not self._error

    def _unready(self, confirming: bool) -> Switch | None:
        """Return a switch that it must wait for. One on which nothing changes need only have been seen once."""
        dpids = (self._error[0].dpid,) if confirming and self._error else self._want.dpids()
        for switch in map(self._switches.__getitem__, dpids):
            if not switch.reachable and self._is_off_the_walk(switch):
                continue  # or the loss of one of a bond's switches would stop the move to the other
            unconfirmed = switch.confirmed < self.footprint.marks.get(switch, 0)
            needed = unconfirmed or switch in self._involved
            if not switch.known or (needed and not switch.usable) or (confirming and unconfirmed):
                return switch
        return None

    def _wait_at(self, switch: Switch, batch: int) -> Steps[None]:
        if not all(self._switches[dpid].reachable for dpid in (switch.dpid, *(each.dpid for each in self._involved))):
            self.release_waiters()
            self._turn.step_aside()
        yield switch.signal(batch), None

    def _quiet(self) -> Steps[None]:
        """Wait until each switch where it stopped letting packets in has confirmed that, or passes no packets."""
        yield from self._confirmed_or_cut_off(self.footprint.emitters)
        self.footprint.emitters.clear()

    def _confirmed_or_cut_off(self, switches: Iterable[Switch]) -> Steps[None]:
        for switch in list(switches):
            while not (switch.usable and switch.confirmed >= self.footprint.marks[switch]):
                if not switch.reachable:
                    self.release_waiters()
                    self._turn.step_aside()
                    if not switch.network or self._fabric.cut_off(switch.dpid):
                        break
                yield (
                    switch.signal(self.footprint.marks[switch]),
                    None if switch.reachable else self._fabric.scheduler.clock() + 1,
                )

    def _release_old_tags(self) -> None:
        """Let others have the tags that no placement writes any more."""
        if self.have.placements().items() <= self._want.rules.items():
            wanted = _tagged(self._deployment.entry) if self.serving else {}
            self._tags = {tag: stops for tag, stops in self._tags.items() if tag in wanted}
            self._list_leftovers()

    def _wait_for(self, other: Rollout, since: float) -> Steps[None]:
        """Wait for another's leftovers. If it waits for this one in turn, or takes too long, it must break."""
        scheduler, ahead = self._fabric.scheduler, other
        seen = {self}
        while ahead not in seen and ahead.waits_for:
            seen.add(ahead)
            ahead = ahead.waits_for
        late = scheduler.clock() >= since + MOVE_TIMEOUT
        # Two planned moves both keep their old walks while an instance starts.
        patient = other._on_detours or (other._awaited_start and self._is_carrying())
        if other.serving:
            other._hurried = True
            scheduler.wake(other)
        elif (ahead is self or (late and not patient)) and not other._must_break and other._has_walk():
            other._must_break = True
            other.start()
        if late:
            self.release_waiters()
        self.waits_for = other
        yield other._released, scheduler.clock() + MOVE_TIMEOUT if late else since + MOVE_TIMEOUT
        self.waits_for = None

    # Judging

    def _has_walk(self) -> bool:
        return has_walk(self._deployment.entry)

    def _is_off_the_walk(self, switch: Switch) -> bool:
        entry = self._deployment.entry
        return bool(entry and switch.dpid not in serving_dpids(self._deployment.network, entry))

    def _undercut(self, claim: Claim) -> bool:
        return self._switches[claim.place.dpid].undercut(claim)

    def _carries_others(self, placement: RuleKey) -> bool:
        tables = self._switches[placement[0]].tables
        return bool(tables and tables.sharing.carries_others(self._deployment, placement))

    def _crosses_itself(self, entry: Entry) -> bool:
        """Return whether a packet that changed from the old walk to the new on its way could miss a function."""
        assert entry.realization
        if any(self._tags.get(tag, meaning) != meaning for tag, meaning in _tagged(entry).items()):
            return True
        if self._updated:
            walks = self.walks
            if self._sole_walk:  # no packet is on the others, but their claims linger behind stops that it lacks
                new_stops = set(entry.realization.places).difference(self._sole_walk[0])
                walks = [self._sole_walk[0], *(old for old in walks if not new_stops.isdisjoint(old))]
            return self._changeover.must_break(self._want, entry.realization.places, walks)
        changed = [(s, c) for s, c in self.have.claims.items() if self._want.claims.get(s) != c]
        pasts: dict[Place, set[Past]] = {}
        if changed:
            for new in self._want.claims.values():
                pasts.setdefault(new.place, set()).add(new.past)
        return any(
            slot not in self._want.claims or (pasts[old.place] != {old.past} and old.key)
            for slot, old in changed
            if old.place in pasts and not (old.ingress and slot in self._want.claims)
        )

    def _has_leftovers_on(self, switch: Switch, program: Program) -> bool:
        want = self._want
        dpids = [key[0] for key in program.rules if key not in want.rules]
        dpids += [key[0] for key in program.meters if key not in want.meters]
        return switch.dpid in dpids + [slot[0].dpid for slot in program.claims if slot not in want.claims]

    def _beyond_limits(self) -> _Error | None:
        """Return what a switch would refuse, where that is known without trying."""
        for claim in self._want.claims.values():
            switch = self._switches[claim.place.dpid]
            if not switch.pipelined and is_too_large(self._deployment.network, claim.rules()[0]):
                return switch, TOO_LARGE
        for dpid in {key[0] for key in self._want.rules if key[1] in TRACKING_TABLES}:
            if (switch := self._switches[dpid]).audited and not switch.tracks_connections:
                return switch, NO_TRACKING
        for dpid, number in self._want.meters:
            switch = self._switches[dpid]
            if switch in self._involved and number > (switch.highest_request_meter or number):
                return switch, openflow.INVALID_METER
        return None

    def _report(self, entry: Entry, switch: Switch, error: openflow.Error, taken: int) -> None:
        assert entry.realization
        reason, highest = refusal(switch.name, error), switch.highest_request_meter
        if error == openflow.TABLE_FULL:
            limit = Limit(switch.name, "rules")
        elif error == openflow.OUT_OF_METERS:
            limit, taken = Limit(switch.name, "meters"), 0
        elif error == NO_TRACKING:
            limit, taken = Limit(switch.name, "tracking"), 0
        elif highest and any(dpid == switch.dpid and number > highest for dpid, number in self._want.meters):
            limit, taken = Limit(switch.name, "meter_ids"), highest
        else:
            limit = Limit(switch.name, "request", entry.id)
        need = need_under(limit, self._deployment.network, entry.request, entry.realization)
        _LOG.warning("request %r is refused: %s", entry.id, reason.message)
        self._fabric.on_refusal(Refusal(entry, reason, limit, max(0, min(taken, need - 1) if need else taken), need))
        self.release_waiters()

    # What others must wait for

    def _charge_for_both(self) -> None:
        self._charge(self.load | {r: units for r, units in self.wanted_load.items() if units > self.load.get(r, 0)})

    def _charge(self, load: Load) -> None:
        self._fabric.handover.charge(self.load, load)
        self.load = load
        self._list_leftovers()

    def _list_leftovers(self) -> None:
        have, want, tags = self.have, self._want, _tagged(self._deployment.entry)
        ids = [each for each in self._tags if each not in tags] + [key for key in have.meters if key not in want.meters]
        stale = [each for slot, each in have.claims.items() if not each.may_stand_for(want.claims.get(slot))]
        overdrawn = self.load is not self.wanted_load and any(map(self.excess, self.load))
        self._fabric.handover.set_leftovers(self, overdrawn, ids, stale)
        if self._released.waiting:
            self._fabric.handover.woken += cast("Iterable[Rollout]", self._released.waiting)
            self._fabric.scheduler.fire(self._released)
