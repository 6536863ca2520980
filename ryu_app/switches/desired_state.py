"""What the switches should hold, and what is known of each: the state that installer and audit share."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Collection, Hashable

from ryu_app.admission.entry import Entry
from ryu_app.model.network import Network
from ryu_app.rules import walk
from ryu_app.rules.compiler import Rule
from ryu_app.switches.channel import Channel

Held = Collection[Hashable]  # the keys of a request's rules, and the ids of its meters, that a switch has


class Record:
    """An accepted entry on its way to the switches. Its rules are compiled when needed, never kept.

    ``lacks`` has the switches that miss something, each with what it holds; None until an audit has looked.
    """

    __slots__ = ("dropped", "entry", "lacks", "network", "sent")

    def __init__(self, network: Network, entry: Entry, sent: bool) -> None:
        self.network = network
        self.entry = entry
        self.sent = sent  # some of its rules may be on a switch
        self.dropped = False  # it has left, moved or been refused
        self.lacks: dict[int, Held | None] | None = None

    @property
    def tag(self) -> int:
        """The tag in its lease."""
        tag: int = self.entry.lease[0]
        return tag

    @property
    def switches(self) -> dict[int, str]:
        """The names of the switches on its walk, by dpid."""
        assert self.entry.realization
        return walk.datapaths(self.network, self.entry.realization)

    def dpid(self, node: str) -> int:
        """Return the dpid of the switch that a node is, has, or plugs into."""
        return self.network.nodes[walk.datapath(self.network, node)].dpid or 0


class Session:
    """What is known of a switch through one connection."""

    def __init__(self, dpid: int, channel: Channel) -> None:
        self.dpid = dpid
        self.channel = channel
        self.metered = False
        self.swept = False  # an audit has finished, and the switch has answered in time since
        self.problem: str | None = None
        self.doubted: set[int] = set()  # tags whose rules may be missing, for the next audit
        self.checking: set[int] = set()  # and those that the audit under way took over
        self.touched_tags: set[int] | None = None  # what changed since that audit read the table
        self.touched_meters: set[int] = set()
        self.audit_due = threading.Event()

    def doubt(self, tag: int) -> None:
        """Stop vouching for a tag's rules until an audit has seen them."""
        self.doubted.add(tag)
        self.audit_due.set()

    def lose_track(self) -> None:
        """Stop vouching for anything until an audit has finished."""
        self.swept = False
        self.audit_due.set()

    def vouches_for(self, tag: int) -> bool:
        """Return whether nothing speaks against the tag's rules being as last confirmed."""
        return self.swept and tag not in self.doubted and tag not in self.checking

    def touch(self, tag: int, meter: int | None = None) -> None:
        """Tell the audit under way that what it read of a tag, and of a meter, is out of date."""
        if self.touched_tags is not None:
            self.touched_tags.add(tag)
            if meter:
                self.touched_meters.add(meter)


class Switch:
    """A datapath that the topology names, or named before a reload."""

    def __init__(self) -> None:
        self.name = ""
        self.base: list[Rule] = []
        self.session: Session | None = None
        self.ever_swept = False
        self.parked: set[int] = set()  # the tags of the records that wait for it
        self.tags: list[int] = []  # of the records that use it, and some that did: a list is a fifth of a set
        self.users = 0

    @property
    def usable(self) -> Session | None:
        """Its session, if changes can be sent and confirmed."""
        session = self.session
        return session if session and session.swept else None


class Fleet:
    """``lock`` is held to change records or switches' tables; the installer keeps it for a whole round."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.switches: dict[int, Switch] = {}
        self.records: dict[int, Record] = {}  # by tag
        self.backlog: deque[int] = deque()  # the tags of records to try again
        self.work = threading.Event()

    def add(self, record: Record) -> None:
        """Take in a record."""
        tag = record.tag
        self.records[tag] = record
        for dpid in record.switches:
            switch = self.switches[dpid]
            switch.tags.append(tag)
            switch.users += 1

    def remove(self, record: Record) -> None:
        """Undo ``add``."""
        del self.records[record.tag]
        for dpid in record.switches:
            switch = self.switches[dpid]
            switch.users -= 1
            switch.parked.discard(record.tag)
            if len(switch.tags) > 2 * switch.users + 64:
                live = ((tag, self.records.get(tag)) for tag in set(switch.tags))
                switch.tags = [tag for tag, user in live if user and dpid in user.switches]

    def confirmed(self, record: Record) -> bool:
        """Return whether every switch is known to hold a record's rules."""
        sessions = [self.switches[dpid].session for dpid in record.switches]
        vouched = all(session and session.vouches_for(record.tag) for session in sessions)
        return vouched and record.sent and not record.lacks and not record.dropped
