"""The switches of one of several controllers: OpenFlow's master and slave roles.

It holds the connections. Behind it stands an OpenFlowSwitching for each term, which follows the committed state while
the controller is a follower, and is given a switch only once that has confirmed this controller as its master. So a
takeover goes as a restart does, less the loading: each switch is audited, and only what differs is sent.
"""

from __future__ import annotations

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ryu_app.admission.state.entry import Change, Entry
from ryu_app.model.network import Network
from ryu_app.service.runtime import Runtime
from ryu_app.service.switching import GENERATIONS, Listener, Term, Wait
from ryu_app.switches.openflow_switching import OpenFlowSwitching
from ryu_app.switches.reconciler import HANG_UP_AFTER
from ryu_app.switches.status_rows import unknown_switch

_LOG = logging.getLogger("pathfold")
_ROLE, _COUNT = 0xFB, 2**24  # the top byte of these xids, beside those in session.py
_FEW = 1000  # requests; with more, the first audits are not worth waiting for at all
# Seconds.
_CHECK_INTERVAL = 0.5  # between questions about the role
_FIRST_AUDITS = 0.3  # from a takeover, after which no answer waits for them: they take as long as the tables are large
_POLL = 0.005


@dataclass
class _Connection:
    datapath: Any
    role: int | None = None  # as confirmed in this term, or since the last
    xid: int | None = None  # of the question that is open
    asked_at: float = 0.0
    then: Callable[[_Connection, Any], None] = lambda connection, answer: None
    problem: str | None = None


class Mastership:
    """Stands in for the OpenFlowSwitching that ``make_switching`` makes, and hands on all that is not defined here."""

    def __init__(self, make_switching: Callable[[], OpenFlowSwitching], runtime: Runtime) -> None:
        self._make_switching = make_switching
        self._switching = make_switching()
        self._runtime = runtime
        self._listener = Listener()
        self._observed: Mapping[str, Any] = {}
        self._lock = threading.RLock()
        self._connections: dict[int, _Connection] = {}
        self._xids = itertools.count()
        self._term: Term | None = None
        self._epoch = 0  # the latest that is known
        self._answer_by: float | None = None  # until the first audits of a term are done
        self._closed = threading.Event()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._switching, name)

    # For the service

    def start(self, listener: Listener) -> None:
        """As for any Switching. It starts as a follower."""
        self._listener = listener
        self._runtime.keep_repeating("roles", self._check, _CHECK_INTERVAL, self._closed, on_followers=True)

    def lead(self, term: Term) -> None:
        """As for any Switching."""
        with self._lock:
            self._switching.take_over(self._listener, term.holds)
            self._answer_by = time.monotonic() + _FIRST_AUDITS * (len(self._switching.committed.entries) <= _FEW)
            self._ask_all_anew(term, term.epoch)

    def follow(self, epoch: int) -> None:
        """As for any Switching."""
        with self._lock:
            self._epoch = epoch
            if self._term:
                self._switching.step_down()
                self._ask_all_anew(None, epoch)

    def observe(self, observed: Mapping[str, Any]) -> None:
        """As for any Switching."""
        self._observed = observed
        self._switching.observe(observed)

    def load(self, network: Network, entries: Iterable[Entry]) -> Mapping[str, Wait]:
        """As for any Switching. A follower begins again with a new one."""
        if self._term:
            return self._limited(self._switching.load(network, entries))
        old, new = self._switching, self._make_switching()
        new.observe(self._observed)
        new.load(network, entries)
        new.stand_by()
        self._switching = new
        old.step_down()
        return {}

    def apply(self, changes: Sequence[Change]) -> Mapping[str, Wait]:
        """As for any Switching."""
        return self._limited(self._switching.apply(changes))

    def status(self) -> dict[str, Any]:
        """As for any Switching."""
        status, connections = self._switching.status(), self._connections.copy()
        for view in status["switches"]:
            connection = connections.pop(int(view["dpid"], 16), None)
            view["connected"] = connection is not None
            view["problem"] = view["problem"] or (connection and connection.problem)
        status["cabling"] += [each for each in map(unknown_switch, connections) if each not in status["cabling"]]
        return status

    def close(self) -> None:
        """As for any Switching."""
        self._closed.set()
        self._switching.step_down()
        for connection in list(self._connections.values()):
            connection.datapath.socket.hang_up()

    def _limited(self, waits: Mapping[str, Wait]) -> Mapping[str, Wait]:
        if not self._term:
            return {}
        if self._answer_by and not any(map(self._awaits_audit, list(self._connections.values()))):
            self._answer_by = None
        if not self._answer_by:
            return waits
        return {request_id: partial(self._wait_briefly, request_id, self._answer_by) for request_id in waits}

    def _awaits_audit(self, connection: _Connection) -> bool:
        dpid = connection.datapath.id
        switch = self._switching.reconciler.switches.get(dpid)
        return bool(self._switching.name_of(dpid) and not connection.problem and not (switch and switch.known))

    def _wait_briefly(self, request_id: str, deadline: float, _: float) -> None:
        while time.monotonic() < deadline and not self._switching.installed(request_id):
            time.sleep(_POLL)

    # For the app

    def on_connect(self, datapath: Any) -> None:
        """Take a switch that has finished its handshake. It replaces any earlier connection with that dpid."""
        with self._lock:
            if earlier := self._connections.get(datapath.id):
                self.on_disconnect(earlier.datapath)
                earlier.datapath.socket.hang_up()
            self._connections[datapath.id] = connection = _Connection(datapath)
            self._ask_for_role(connection)

    def on_disconnect(self, datapath: Any) -> None:
        """Take the end of a connection."""
        with self._lock:
            if self._connection_of(datapath):
                del self._connections[datapath.id]
                self._switching.on_disconnect(datapath)

    def on_reply(self, message: Any) -> None:
        """Take a reply or an error."""
        if message.xid >> 24 != _ROLE:
            self._switching.on_reply(message)
            return
        with self._lock:
            if (connection := self._connection_of(message.datapath)) and connection.xid == message.xid:
                connection.xid = None
                connection.then(connection, message)

    def _connection_of(self, datapath: Any) -> _Connection | None:
        connection = self._connections.get(datapath.id)
        return connection if connection and connection.datapath is datapath else None

    # Roles

    def _ask_all_anew(self, term: Term | None, epoch: int) -> None:
        self._term, self._epoch = term, epoch
        for connection in self._connections.values():
            connection.role = connection.xid = connection.problem = None
            self._ask_for_role(connection)

    def _check(self) -> None:
        with self._lock:
            for connection in self._connections.values():
                ofp = connection.datapath.ofproto
                if connection.xid is not None:
                    late = time.monotonic() > connection.asked_at + HANG_UP_AFTER
                    if late and connection.role != ofp.OFPCR_ROLE_MASTER:  # a master has its own keepalives
                        connection.datapath.socket.hang_up()
                elif connection.role is None:
                    self._ask_for_role(connection)
                else:
                    self._ask(connection, ofp.OFPCR_ROLE_NOCHANGE, self._checked)

    def _ask_for_role(self, connection: _Connection) -> None:
        """Claim a switch, or offer to be its slave. One that the topology does not name is left alone."""
        ofp = connection.datapath.ofproto
        if not self._switching.name_of(connection.datapath.id):
            return
        if not self._term:
            self._ask(connection, ofp.OFPCR_ROLE_SLAVE, self._answered)
        elif self._term.holds():
            self._ask(connection, ofp.OFPCR_ROLE_MASTER, self._answered)

    def _ask(self, connection: _Connection, role: int, then: Callable[[_Connection, Any], None]) -> None:
        datapath = connection.datapath
        question = datapath.ofproto_parser.OFPRoleRequest(datapath, role, self._epoch % GENERATIONS)
        connection.xid, connection.then = _ROLE << 24 | next(self._xids) % _COUNT, then
        connection.asked_at = time.monotonic()
        question.set_xid(connection.xid)
        datapath.send_msg(question)

    def _answered(self, connection: _Connection, answer: Any) -> None:
        datapath, ofp, term = connection.datapath, connection.datapath.ofproto, self._term
        error = (answer.type, getattr(answer, "code", 0)) if answer.msg_type == ofp.OFPT_ERROR else None
        if error == (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE):
            if term:  # a follower will soon know the later epoch
                self._ask(connection, ofp.OFPCR_ROLE_NOCHANGE, self._outranked)
        elif error or answer.role != (ofp.OFPCR_ROLE_MASTER if term else ofp.OFPCR_ROLE_SLAVE):
            problem = "it does not grant OpenFlow's master and slave roles, which several controllers need"
            if not connection.problem:
                _LOG.warning("switch %s is left alone: %s", self._switching.name_of(datapath.id), problem)
            connection.problem = problem
        else:
            connection.role, connection.problem = answer.role, None
            if term and term.holds():
                self._switching.on_connect(datapath)

    def _outranked(self, connection: _Connection, answer: Any) -> None:
        if self._term and hasattr(answer, "generation_id"):
            self._term.on_superseded(self._switching.name_of(connection.datapath.id) or "", answer.generation_id)

    def _checked(self, connection: _Connection, answer: Any) -> None:
        """A switch does not say when it has given the master role to another."""
        if self._term and self._term.holds() and getattr(answer, "role", connection.role) != connection.role:
            _LOG.warning("switch %s has taken another master; hanging up", self._switching.name_of(answer.datapath.id))
            self._switching.on_disconnect(connection.datapath)
