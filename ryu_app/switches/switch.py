"""One switch as the reconciler knows it: its tables, the changes that it has yet to confirm, and its health."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from ryu_app.admission.state.entry import Reason
from ryu_app.model.network import Network
from ryu_app.rules import link_frames, pipeline
from ryu_app.rules.base_rules import Abilities, BaseProgram, Findings, base_program, punt_meters
from ryu_app.rules.claims import Claim, Place
from ryu_app.rules.compiler import Program
from ryu_app.rules.flatten import MOST_FLAT_RULES
from ryu_app.rules.flows import Group, Meter, Rule, RuleKey
from ryu_app.rules.identifiers import BASE_TAG, EVERY_TAG
from ryu_app.rules.neighbour_rules import NextHop
from ryu_app.rules.ports import Plug, Port
from ryu_app.rules.priority_tags import priority_tag_rules
from ryu_app.rules.unmatched import bridges_by_rules
from ryu_app.switches import openflow
from ryu_app.switches.failover_groups import FailoverGroups
from ryu_app.switches.foreign_rules import ForeignRule
from ryu_app.switches.idle_legs import IdleLegs
from ryu_app.switches.outbox import Outbox
from ryu_app.switches.session import Session, frame_message
from ryu_app.switches.tables import Change, Form, Tables
from ryu_app.switches.tasks import Scheduler, Signal, Task

if TYPE_CHECKING:
    from ryu_app.switches.deployment import Deployment

_LOG = logging.getLogger("pathfold")
_PUNT_SHARE = 10  # meters for ports take at most a tenth of Pathfold's meter ids
# Errors which show only that the switch is not as it was thought to be. An audit puts that right.
_OUTDATED = (
    openflow.METER_EXISTS,
    openflow.UNKNOWN_METER,
    openflow.GROUP_EXISTS,
    openflow.UNKNOWN_GROUP,
    openflow.BAD_OUT_GROUP,
)
TOO_LARGE, NO_TRACKING = openflow.Error(-1, 0), openflow.Error(-1, 1)  # no switch sends them: no rule was even tried


def refusal(switch: str, error: openflow.Error) -> Reason:
    """Put a switch's error into words."""
    if error == openflow.TABLE_FULL:
        return Reason("table_full", f"the flow table of {switch} is full; end a request there, or enlarge the table")
    if error in (openflow.OUT_OF_METERS, openflow.INVALID_METER):
        cure = "end a request there, or fit dataplane.first_meter and max_meters to the switch"
        return Reason("no_meter", f"{switch} has no meter left; {cure}")
    if error == NO_TRACKING:
        need = "a stateful or split request, and a drain with grace, need that wherever a host or routed function is"
        return Reason("no_tracking", f"{switch} cannot track connections; {need}")
    if error == TOO_LARGE:
        text = (
            f"{switch} cannot run the pipeline, and one table would need over {MOST_FLAT_RULES:,} rules for a request"
        )
        return Reason("refused", f"{text}; narrow its src_ip or dst_ip")
    return Reason("refused", f"{switch} refused a rule with OpenFlow error type {error.type}, code {error.code}")


class Switch:
    """Only the reconciler's thread changes it. Changes go into an outbox, and leave as numbered batches.

    Without a session they are dropped, since the audit that starts the next one sends what is lacking.
    """

    def __init__(
        self, dpid: int, scheduler: Scheduler, on_change: Callable[[Switch], None], pause: Callable[[], None]
    ) -> None:
        self.dpid = dpid
        self.name = ""
        self.network: Network | None = None  # None once the topology no longer names it
        self.ports: Mapping[int, Plug] = {}
        # The ids that are Pathfold's, or were until a reload that no audit has followed yet.
        self.meter_ranges: set[range] = set()
        self.users = 0
        self._users: list[Deployment] = []  # with some that have left: a list is a fifth of a set

        self.session: Session | None = None
        self.known = False  # an audit has finished since the controller started
        self.audited = False  # and one has in this session
        self.damaged = False  # it is not as it was thought to be, so its outbox waits for an audit
        self.silent = False
        self.suspect_tags: set[int] = set()  # whose rules the audit under way may find missing
        self.base_problem: str | None = None  # why it lacks a base rule, as of the last audit
        self.problem_found: str | None = None  # the same, in the audit under way
        self.reading = False  # an audit waits for its tables
        # Of "pipeline", "neighbours", "learning", "priority_tags", "punt_meters", "icmp_errors" and "failover_groups".
        self.refuses: set[str] = set()
        self.keeper, self.auditor = Task(), Task()
        self.audit_due = False
        self.unmatched: dict[int, tuple[int, int]] = {}  # by port: the packets and bytes of no request, as last read
        self.outranked_by: list[ForeignRule] = []  # as of the last audit
        self._logged: set[str] = set()  # the warnings that stood then
        self.blocked: frozenset[Port] = frozenset()  # by the spanning tree, as of the last audit
        self.next_hops: list[NextHop] = []  # that it answers for, likewise
        self.kept_strays: set[openflow.FlowKey] = set()  # left by an earlier run, and dropping until it is safe to go

        self.tables: Tables | None = None  # from its first session on
        self.unindexed: set[Deployment] = set()  # whose programs are not in ``tables``, which the next audit mends
        self.exposed: dict[RuleKey, tuple[Rule, Place, openflow.Error]] = {}  # the places' rules that it refused
        self._retried: dict[int, openflow.Error] = {}  # by unconfirmed batch: why it refused those that it has again
        self.touched: set[openflow.FlowKey | int] | None = None  # rules and meter ids changed since an audit read it

        self.queue: dict[Task, None] = {}  # those who take turns, since it is short of room
        self.busy: set[Task] = set()  # those who take up room that they may yet give back

        self.idle_legs = IdleLegs()
        self.groups = FailoverGroups(dpid)
        self.outbox = Outbox()
        self.batch = 1  # the number that the outbox will leave under
        self.confirmed = 0
        self.growth = self.refused_rules = 0  # the rules that it was sent less those deleted, and those that it refused
        self.asked_at = 0.0  # since when an answer has been due
        self._unconfirmed: deque[tuple[int, Outbox]] = deque()
        self._signals: dict[int, Signal] = {}
        self._scheduler = scheduler
        self._on_change = on_change
        self._pause = pause

    def __hash__(self) -> int:
        return self.dpid  # so that sets of switches have the same order in every run

    # What is known of it

    @property
    def reachable(self) -> bool:
        """Whether it is connected, and answers in time."""
        return self.session is not None and not self.silent

    @property
    def usable(self) -> bool:
        """Whether it is as it is thought to be, so that packets may be let in."""
        return self.audited and not (self.damaged or self.silent)

    @property
    def awaited(self) -> bool:
        """Whether it owes a confirmation."""
        return bool(self._unconfirmed) or self.reading

    def vouches_for(self, tag: int) -> bool:
        """Return whether nothing speaks against a tag's rules being as last confirmed. For any thread."""
        session, tags = self.session, (tag, EVERY_TAG)
        in_doubt = not session or any(each in session.lost_tags or each in self.suspect_tags for each in tags)
        return self.audited and not (in_doubt or self.silent)

    @property
    def in_step(self) -> bool:
        """Whether it has its base rules. For any thread."""
        return self.vouches_for(BASE_TAG) and not self.problem

    @property
    def problem(self) -> str | None:
        """Why it lacks a base rule, or one that keeps a request's packets from another. For any thread."""
        errors = [error for _, _, error in list(self.exposed.values())] + list(self._retried.values())
        if (tables := self.tables) and tables.flattener and tables.flattener.too_large:
            errors.append(TOO_LARGE)
        return self.base_problem or (refusal(self.name, errors[0]).message if errors else None)

    def deployments(self, wanted: Callable[[Deployment], bool] | None = None) -> list[Deployment]:
        """Return those that have rules on it, or only the ``wanted`` ones, oldest first."""
        found = []
        for each in dict.fromkeys(filter(wanted, self._users)):
            self._pause()
            if self.dpid in each.dpids():
                found.append(each)
        return found

    def add_user(self, deployment: Deployment) -> None:
        """Note that a deployment has rules on it."""
        if len(self._users) > 2 * self.users + 64:
            self._users = self.deployments()
        self._users.append(deployment)
        self.users += 1

    def forget_users(self) -> None:
        """Drop all that it knows of deployments."""
        self._users, self.tables, self.unindexed = [], None, set()

    # What it can do

    @property
    def meter_ids(self) -> range:
        """The ids that are Pathfold's and that the switch has."""
        if not (self.network and self.session):
            return range(0)
        first, count = self.network.dataplane.first_meter, self.network.dataplane.max_meters
        return range(first, min(first + count, self.session.features.max_meter + 1))

    @property
    def metered(self) -> bool:
        """Whether rules get their meters."""
        return bool(self.meter_ids)

    @property
    def punt_meter_ids(self) -> range:
        """The ids of the meters on what goes to the controller: the highest, if they can be spared."""
        ids, count = self.meter_ids, punt_meters(self.ports)
        return ids[-count:] if len(ids) >= _PUNT_SHARE * count and "punt_meters" not in self.refuses else range(0)

    @property
    def highest_request_meter(self) -> int | None:
        """The highest meter id that a request can have; None if any will do."""
        return self.meter_ids.stop - 1 - len(self.punt_meter_ids) if self.metered else None

    @property
    def answers_neighbours(self) -> bool:
        """Whether it answers ARP and solicitations without the controller."""
        session = self.session
        has_tables = session and session.features.tables >= pipeline.BASE_TABLES.stop
        return bool(has_tables and "neighbours" not in self.refuses)

    @property
    def learns(self) -> bool:
        """Whether its rules can learn MAC addresses."""
        return self.answers_neighbours and "learning" not in self.refuses

    @property
    def pipelined(self) -> bool:
        """Whether it runs the pipeline, and needs no flattened rules. For any thread."""
        return bool((tables := self.tables) and not tables.form.flat)

    @property
    def keeps_priorities(self) -> bool:
        """Whether it takes priority tags, and passes a frame's priority on. For any thread."""
        return bool((tables := self.tables) and tables.form.extended)

    @property
    def tracks_connections(self) -> bool:
        """Whether it has the tables and Open vSwitch's extensions for that. For any thread."""
        session, network = self.session, self.network
        has_tables = session and session.features.tables > pipeline.OPEN_TABLE
        are_free = network and network.dataplane.unmatched not in pipeline.TRACKING_TABLES
        return bool(has_tables and are_free and self.pipelined and self.keeps_priorities)

    @property
    def fast_failover(self) -> bool:
        """Whether it can repair a cut by itself."""
        session = self.session
        return bool(session and session.features.fast_failover and "failover_groups" not in self.refuses)

    def warnings(self) -> list[dict[str, str]]:
        """Return why it may not do to packets what was promised, although it is in step. For any thread."""
        found = [
            ("foreign_rule", f"someone else's rule outranks Pathfold's, and may take packets off their chains: {text}")
            for *_, text in self.outranked_by
        ]
        for port in self.idle_legs.busy:
            text = f"it drops what a bonded host keeps sending into port {port}, since its requests use another switch"
            found.append(("other_leg", f"{text}. A bond across switches must be active-backup"))
        if (session := self.session) and (network := self.network) and network.dataplane.policing:
            if not session.features.max_meter:
                cure = "Open vSwitch can lose them in a restart. If it never has any, set dataplane.policing to false"
                found.append(("no_meters", f"it has no meters, so requests are not held to their demands. {cure}"))
            elif "punt_meters" in self.refuses:
                found.append(("no_meters", "it refuses meters although it says that it has them, so requests may wait"))
        return [{"code": code, "message": message} for code, message in found]

    def log_warnings(self) -> None:
        """Log the warnings that are new."""
        before, self._logged = self._logged, {warning["message"] for warning in self.warnings()}
        for message in sorted(self._logged - before):
            _LOG.warning("switch %s: %s", self.name, message)

    def notes(self) -> list[str]:
        """Return what it lacks, in words. For any thread."""
        session, network, found = self.session, self.network, []
        if not (session and network):
            return []
        highest, first = session.features.max_meter, network.dataplane.first_meter
        if 0 < highest < first:
            found.append(
                f"its meter ids end at {highest}, so it polices nothing; lower dataplane.first_meter from {first}"
            )
        elif not self.punt_meter_ids:
            found.append("it has no meters to spare, so only the controller limits the ARP that each port sends it")
        if Plug.ASKER in self.ports.values() and not self.answers_neighbours:
            found.append("it cannot answer ARP or neighbour solicitations, so its hosts need the controller for those")
        if Plug.ASKER in self.ports.values() and not self.pipelined:
            found.append("it cannot run the pipeline, so a request needs a rule for each pair of its hosts' prefixes")
        if Plug.ASKER in self.ports.values() and not self.tracks_connections:
            found.append("it cannot track connections, so its hosts get no stateful or split requests, and no grace")
        if not self.learns and bridges_by_rules(network, self.dpid):
            flooded = "machines that the topology does not name" if self.answers_neighbours else "any machine"
            found.append(f"its rules cannot learn MAC addresses, so it floods unmatched frames to {flooded}")
        if not self.fast_failover:
            lack = (
                "has refused a fast-failover group" if session.features.fast_failover else "has no fast-failover groups"
            )
            found.append(f"it {lack}, so protected requests keep off its links to other switches")
        if "icmp_errors" in self.refuses:
            found.append("it has refused a rule for ICMP errors, so path MTU discovery may need a request for ICMP")
        if not session.features.first_fragment_has_ports:
            found.append("it hides the ports of first fragments, so fragments need a request that names no port")
        if not self.keeps_priorities:
            found.append("it lacks Open vSwitch's extensions, so it drops priority-tagged packets and loses priorities")
        return found

    def base_program(self) -> BaseProgram:
        """Return what it should have with no request."""
        if not self.network:
            return BaseProgram([], [], [])
        abilities = Abilities(self.answers_neighbours, self.pipelined, self.learns)
        found = Findings(self.session.ports if self.session else (), self.blocked, self.next_hops)
        program = base_program(self.network, self.dpid, self.ports, self.punt_meter_ids, abilities, found)
        if askers := [port for port, plug in sorted(self.ports.items()) if plug is Plug.ASKER]:
            program.rules.extend(priority_tag_rules(self.dpid, askers, self.pipelined, self.keeps_priorities))
        return program

    # Its sessions

    def set_session(self, session: Session | None) -> None:
        """Start again with another connection, or none. What was unconfirmed is left to the audit."""
        self.audited = self.damaged = self.silent = self.reading = False
        self.session, self.base_problem, self.touched, self.outbox = session, None, None, Outbox()
        for leftovers in (self.refuses, self.exposed, self._retried, self._unconfirmed):
            leftovers.clear()
        self._choose_form()
        self.wake_all()

    def _choose_form(self) -> None:
        """Run the pipeline if the switch can. If that changes, the next audit compiles its tables afresh."""
        if not (self.session and self.network):
            return
        features = self.session.features
        has_tables = features.tables > pipeline.PLACEMENT_TABLE and pipeline.leaves_room_for_tables(self.network)
        # The fragment mode that shows those ports is an extension too, and the only one that can be asked for.
        extended = features.first_fragment_has_ports and "priority_tags" not in self.refuses
        form = Form(not has_tables or "pipeline" in self.refuses, features.first_fragment_has_ports, extended)
        if not self.tables or self.tables.form != form:
            self.tables, self.unindexed = Tables(self.network, form), set(self.deployments())
            self.exposed.clear()
            for key in [key for key in self.outbox.rules if key[1] >= pipeline.SOURCE_TABLE]:
                del self.outbox.rules[key]

    def request_audit(self, damaged: bool = False) -> None:
        """Have it audited soon. If it is ``damaged``, nothing is let in through it meanwhile."""
        self.damaged |= damaged
        self.audit_due = True
        self._scheduler.wake(self.auditor)

    def signal(self, batch: int) -> Signal:
        """Return what fires when a batch is confirmed, and whenever the switch's health changes."""
        batch = batch if batch > self.confirmed else 0
        return self._signals.get(batch) or self._signals.setdefault(batch, Signal())

    def wake_all(self) -> None:
        """Let all who wait for it look again."""
        signals, self._signals = self._signals, {}
        for batch in sorted(signals):
            self._scheduler.fire(signals[batch])

    # Changing it

    def send_changes(self, changes: Iterable[Change]) -> None:
        """Put some changes to its rules in the outbox."""
        for had, wanted, owner, source in changes if self.session else ():
            self.outbox.put_rule(had, wanted, owner, source)
            if (self.touched is not None or self.exposed) and (rule := wanted or had):
                if self.touched is not None:
                    self.touched.add(openflow.flow_key(rule))
                self.exposed.pop(rule[:4], None)

    def put_meter(self, number: int, exists: bool, wanted: Meter | None, owner: Deployment | None) -> None:
        """Add, change or delete a meter."""
        if self.tables:
            self.tables.sharing.put_meter(number, wanted)
            wanted = wanted and self.tables.sharing.setting(wanted)
        self._send_meter(number, exists, wanted, owner)

    def _send_meter(self, number: int, exists: bool, wanted: Meter | None, owner: Deployment | None) -> None:
        if self.session:
            self.outbox.put_meter(number, exists, wanted, owner)
            if self.touched is not None:
                self.touched.add(number)

    def put_rule(
        self, owner: Deployment, had: Rule | None, wanted: Rule | None, meter: Meter | None = None, send: bool = True
    ) -> None:
        """Replace a placement or a label rule, as ``Tables.replace_rule``. Without ``send``, only take note of it."""
        if self.tables and owner not in self.unindexed:
            changes = self.tables.replace_rule(owner, had, wanted, meter)
            self.send_changes(changes if send else ())

    def put_claim(self, owner: Deployment, old: Claim | None, new: Claim | None, send: bool = True) -> None:
        """As ``put_rule``, for a claim."""
        if self.tables and owner not in self.unindexed:
            changes = self.tables.replace_claim(owner, old, new)
            self.send_changes(changes if send else ())

    def index(self, owner: Deployment, program: Program) -> None:
        """Take a deployment's program into the tables, if it is not there yet, and send nothing."""
        if self.tables and owner in self.unindexed:
            self.unindexed.remove(owner)
            for rule in program.placements().values():
                if rule.dpid == self.dpid:
                    self.tables.replace_rule(owner, None, rule, program.meters.get((rule.dpid, rule.meter or 0)))
            for claim in program.claims.values():
                if claim.place.dpid == self.dpid:
                    self.tables.replace_claim(owner, None, claim)

    @property
    def indexed(self) -> Tables | None:
        """Its tables, once they have the programs of all its requests."""
        return None if self.unindexed else self.tables

    def undercut(self, claim: Claim) -> bool:
        """Return whether another request might take a claim's packets in its absence."""
        return not self.indexed or self.indexed.index.undercut(claim.place, claim.protocol, claim.priority)

    def mark(self) -> int:
        """Have the outbox sent and confirmed. Return its batch's number."""
        self._on_change(self)
        return self.batch

    def flush(self, then: Callable[[Switch, Session, int], None]) -> None:
        """Send the outbox and a barrier. ``then`` hears of the confirmation, on the thread that reads."""
        session, batch = self.session, self.batch
        assert session
        if tables := self.tables:
            for where in list(tables.index.changed):
                self.send_changes(tables.replace_shared_rules(where, self.network))
            for meter in tables.sharing.changed_meters():
                self._send_meter(meter.id, True, meter, None)
        if self.outbox and self.exposed:
            _, _, self._retried[batch] = next(iter(self.exposed.values()))
            self.send_changes([Change(None, rule, None, place) for rule, place, _ in self.exposed.values()])
        if self.network:
            self.groups.provide(self.network, self.outbox)
        outbox, self.outbox, self.batch = self.outbox, Outbox(), batch + 1
        self._send(session, batch, outbox, then)

    def ping(self, then: Callable[[Switch, Session, int], None]) -> None:
        """Send a barrier alone, for a sign of life."""
        if self.session and not self.reading:
            self._send(self.session, self.batch - 1, Outbox(), then)

    def await_answer(self) -> None:
        """Note that it is about to owe an answer."""
        if not self.awaited:
            self.asked_at = self._scheduler.clock()

    def _send(self, session: Session, batch: int, outbox: Outbox, then: Callable[[Switch, Session, int], None]) -> None:
        self.await_answer()
        self._unconfirmed.append((batch, outbox))
        messages = outbox.encode(session, self.metered) + self._announcements(outbox)
        session.ask(openflow.BARRIER, messages, lambda _: then(self, session, batch))
        self.growth += outbox.growth

    def _announcements(self, outbox: Outbox) -> bytes:
        """Return the messages that tell any learning switch inside a link of the labels that now lead here."""
        added = (rule for had, rule, _, _ in outbox.rules.values() if rule and not had)
        return b"".join(
            frame_message(port, frame)
            for port, frame in filter(None, map(link_frames.announcement, added))
            if self.ports.get(port) is Plug.LINK
        )

    def confirm(self, batch: int) -> None:
        """Take the answer to a batch's barrier, which also stands for the earlier ones."""
        self._retried = {later: error for later, error in self._retried.items() if later > batch}
        while self._unconfirmed and self._unconfirmed[0][0] <= batch:
            self._unconfirmed.popleft()
        self.confirmed = max(self.confirmed, batch)
        for number in sorted(number for number in self._signals if 0 < number <= batch):
            self._scheduler.fire(self._signals.pop(number))

    def refused(self, xid: int, error: openflow.Error) -> None:
        """Take the error that one change met."""
        later: list[Outbox] = [self.outbox]
        for _, outbox in reversed(self._unconfirmed):
            if sent := outbox.sent.get(xid):
                break
            later.append(outbox)
        else:
            return
        what = sent.what
        self.refused_rules += sent.fresh and isinstance(what, Rule)
        if isinstance(what, Rule) and what.table in pipeline.TABLES and not self.pipelined:
            return  # it has just been found not to run the pipeline
        outdated = error in _OUTDATED or (error == openflow.INVALID_METER and isinstance(what, Rule))
        if not outdated and isinstance(what, Rule) and _carries_errors(what):
            self.refuses.add("icmp_errors")  # requests do without; each audit tries again
        elif sent.owner:
            outdated = sent.owner.refused(self, sent, None if outdated else error)
        elif isinstance(sent.source, Place) and isinstance(what, Rule):
            if not any(what[:4] in outbox.rules for outbox in later):
                self.exposed[what[:4]] = what, sent.source, error
        elif not outdated:
            outdated = self._base_refused(what, error)
        if outdated:
            self.request_audit(damaged=True)

    def _base_refused(self, what: Rule | Meter | Group, error: openflow.Error) -> bool:
        """Do without what the switch cannot do. Return whether that changes its base program."""
        tables = (
            {what.table, what.goto} - {self.network and self.network.dataplane.unmatched}
            if isinstance(what, Rule)
            else set()
        )
        for_neighbours = tables.intersection(pipeline.BASE_TABLES)
        actions = what.actions if isinstance(what, Rule) and error != openflow.TABLE_FULL else ()
        verbs = {action[0] for action in actions}
        for_priorities = isinstance(what, Rule) and any(action[0] == "copy_bits" for action in what.actions)
        if isinstance(what, Meter):
            lack = "punt_meters"
        elif for_priorities and error != openflow.TABLE_FULL:
            lack = "priority_tags"
        elif (tables.intersection(pipeline.TABLES) or "resubmit" in verbs) and not for_priorities:
            lack = "pipeline"
        elif "learn_source" in verbs:
            lack = "learning"
        elif isinstance(what, Group) and what.type == "fast_failover":
            lack = "failover_groups"
        elif isinstance(what, Group) or (for_neighbours and error != openflow.TABLE_FULL):
            lack = "neighbours"
        else:
            self.problem_found = refusal(self.name, error).message
            return False
        if lack not in self.refuses:
            _LOG.warning("%s; it will do without its %s", refusal(self.name, error).message, lack.replace("_", " "))
        self.refuses.add(lack)
        self._choose_form()
        return True


def _carries_errors(rule: Rule) -> bool:
    return pipeline.is_claim(rule.table, rule.priority) and rule.priority in pipeline.ERROR_PRIORITIES
