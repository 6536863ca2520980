"""One connection to a switch: what it can do, and the answers to what it is asked."""

from __future__ import annotations

import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ryu_app.rules import identifiers
from ryu_app.rules.flows import OFPP_CONTROLLER
from ryu_app.switches import openflow

# The top byte of an xid tells the hot messages from all others, which belong to the framework and its apps.
_CHANGE, _QUESTION, _SEPARATOR = 0xFD, 0xFE, 0xFC
_COUNT = 2**24
SEPARATOR = openflow.message(openflow.OFPT_BARRIER_REQUEST, _SEPARATOR << 24)  # orders what is before and after it
_OFPC_FRAG_NX_MATCH = 3  # Open vSwitch's mode in which a first fragment shows its ports
_MISS_SEND_LEN = 128  # the usual value. A switch that was dialled sends nothing unasked until it has one.


def frame_message(port: int, frame: bytes, in_port: int = OFPP_CONTROLLER) -> bytes:
    """Return the message that sends a frame out of a port. An error that it causes is ignored."""
    return openflow.packet_out(_SEPARATOR << 24, in_port, port, frame)


class Features(NamedTuple):
    """What a switch says that it has."""

    tables: int = 1
    max_meter: int = 0  # the highest id; 0 if it has no meters that drop at a rate in kbit/s
    meter_flags: int = 0  # which of the OFPMF_* that Pathfold uses
    first_fragment_has_ports: bool = False
    fast_failover: bool = True  # a switch that does not say is tried


class ListedPort(NamedTuple):
    """What a switch says of a port."""

    name: str
    up: bool


class Answer:
    """The answer to one question, as it arrives. ``parts`` are multipart bodies, or the framework's messages."""

    __slots__ = ("_done", "complete", "error", "parts", "then", "xid")

    def __init__(self, xid: int, then: Callable[[Answer], None] | None) -> None:
        self.xid = xid
        self.then = then
        self.parts: list[Any] = []
        self.error: openflow.Error | None = None
        self.complete = False
        self._done = threading.Lock()
        self._done.acquire()

    def wait(self, seconds: float) -> bool:
        """Return whether it came in time, and is no error. For one caller, once."""
        return self._done.acquire(timeout=seconds) and self.complete and not self.error

    def finish(self, complete: bool) -> None:
        self.complete = complete
        self._done.release()
        if complete and self.then:
            self.then(self)


class Session:
    """Safe to use from any thread. ``datapath`` is the framework's, and its socket is a Transport.

    ``on_error`` gets the xid of a refused change, and ``on_loss`` is called when someone else deletes a rule.
    ``on_frame`` gets a packet-in's cookie, port and frame, and returns True to keep it from the framework's apps.
    Once ``leads`` returns False it sends nothing, and leaves the connection open for a later term.
    """

    def __init__(self, datapath: Any, clock: Callable[[], float], leads: Callable[[], bool] = lambda: True) -> None:
        self.datapath = datapath
        self._leads = leads
        self.dpid: int = datapath.id
        self.features = Features()
        self.ports: frozenset[int] = frozenset()  # all that it has, up or down, but those that are distrusted
        self.listed: dict[int, ListedPort] = {}
        self.has_listed = False
        self.closed = False
        self.heard = clock()  # when it last answered one of the hot messages
        self.lost_tags: set[int] = set()  # whose rules someone else has deleted
        self.on_error: Callable[[int, openflow.Error], None] = lambda xid, error: None
        self.on_loss: Callable[[], None] = lambda: None
        self.on_frame: Callable[[int, int, bytes], bool] = lambda cookie, port, frame: False
        self._clock = clock
        self._lock = threading.Lock()
        self._changes, self._questions = itertools.count(), itertools.count()
        self._open: dict[int, Answer] = {}
        self._deleted: tuple[Counter[int], Counter[int]] = Counter(), Counter()  # by cookie: lately, and before that
        datapath.socket.intercept = self._intercept

    def greet(self, on_ports: Callable[[list[Any]], None], then: Callable[[], None]) -> None:
        """Configure the switch and learn its ports and features. A question that it ignores is taken as a no."""
        parser, ofp = self.datapath.ofproto_parser, self.datapath.ofproto
        self.configure(_OFPC_FRAG_NX_MATCH)
        self.ask_framework(parser.OFPBarrierRequest(self.datapath))
        self.ask_framework(
            parser.OFPPortDescStatsRequest(self.datapath, 0),
            lambda answer: None if answer.error else on_ports([port for part in answer.parts for port in part.body]),
        )
        config = self.ask_framework(parser.OFPGetConfigRequest(self.datapath))
        features = self.ask_framework(parser.OFPFeaturesRequest(self.datapath))
        meters = self.ask_framework(parser.OFPMeterFeaturesStatsRequest(self.datapath, 0))
        groups = self.ask(openflow.GROUP_FEATURES)

        def conclude(_: Answer) -> None:
            flags = next((part.flags for part in config.parts), ofp.OFPC_FRAG_NORMAL)
            has_ports = flags & ofp.OFPC_FRAG_MASK == _OFPC_FRAG_NX_MATCH
            found = Features(max((part.n_tables for part in features.parts), default=1), 0, 0, has_ports)
            for each in (item for part in meters.parts for item in part.body):
                if each.band_types >> ofp.OFPMBT_DROP & 1 and each.capabilities & ofp.OFPMF_KBPS:
                    usable = each.capabilities & (ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS)
                    found = found._replace(max_meter=min(each.max_meter, ofp.OFPM_MAX), meter_flags=usable)
            self.abandon(groups)
            denied = groups.error or openflow.denies_failover(b"".join(groups.parts))
            self.features = found._replace(fast_failover=not denied)
            if not has_ports:
                self.configure(flags)
            then()

        self.ask_framework(parser.OFPBarrierRequest(self.datapath), conclude)

    def configure(self, flags: int | None = None) -> None:
        """Set the fragment mode: by default, again the one that the greeting chose, in case someone changed it."""
        if flags is not None or self.features.first_fragment_has_ports:
            flags = _OFPC_FRAG_NX_MATCH if flags is None else flags
            self._send(self.datapath.ofproto_parser.OFPSetConfig(self.datapath, flags, _MISS_SEND_LEN))

    def send_frame(self, port: int, frame: bytes, in_port: int = OFPP_CONTROLLER) -> None:
        """Send a frame out of a port, as if it had come in by ``in_port``."""
        if self._leads():
            self.datapath.socket.sendall(frame_message(port, frame, in_port))

    def change_xid(self) -> int:
        """Return the xid for one change, under which ``on_error`` would hear of it."""
        return _CHANGE << 24 | next(self._changes) % _COUNT

    def expect_removals(self, cookies: Iterable[int]) -> None:
        """Say which rules are about to be deleted, so that the switch's notices are not taken for a loss."""
        with self._lock:
            self._deleted[0].update(cookies)

    def forget_removals(self) -> None:
        """Stop expecting the notices that have been due since before the last call."""
        with self._lock:
            self._deleted = Counter(), self._deleted[0]

    def ask(
        self, question: openflow.Question, after: bytes = b"", then: Callable[[Answer], None] | None = None
    ) -> Answer:
        """Send the messages ``after``, then a hot question. ``then`` is called on the thread that reads."""
        answer = self._expect(_QUESTION << 24 | next(self._questions) % _COUNT, then)
        if self._leads():
            self.datapath.socket.sendall(after + openflow.message(question[0], answer.xid, question[1]))
        return answer

    def ask_framework(self, message: Any, then: Callable[[Answer], None] | None = None) -> Answer:
        """Send one of the framework's messages. The app must hand what answers it to ``take_reply``."""
        with self._lock:
            self.datapath.set_xid(message)
        answer = self._expect(message.xid, then)
        self._send(message)
        return answer

    def abandon(self, answer: Answer) -> None:
        """Stop waiting for an answer."""
        self._open.pop(answer.xid, None)

    def take_reply(self, message: Any) -> None:
        """Take a reply or an error that the framework has parsed. It may be another app's."""
        ofp, more = self.datapath.ofproto, False
        if answer := self._open.get(message.xid):
            if message.msg_type == ofp.OFPT_ERROR:
                answer.error = openflow.Error(message.type, getattr(message, "code", 0))
            else:
                answer.parts.append(message)
                more = message.msg_type == ofp.OFPT_MULTIPART_REPLY and message.flags & ofp.OFPMPF_REPLY_MORE
            if not more:
                self._finish(message.xid, complete=True)

    def close(self) -> None:
        """Hang up, and fail every open question."""
        self.closed = True
        if self._leads():
            self.datapath.socket.hang_up()
        for xid in list(self._open):
            self._finish(xid, complete=False)

    def _send(self, message: Any) -> None:
        if self._leads():
            self.datapath.send_msg(message)

    def _expect(self, xid: int, then: Callable[[Answer], None] | None) -> Answer:
        self._open[xid] = answer = Answer(xid, then)
        if self.closed:
            self._finish(xid, complete=False)
        return answer

    def _finish(self, xid: int, complete: bool) -> None:
        if answer := self._open.pop(xid, None):
            answer.finish(complete)

    def _intercept(self, kind: int, xid: int, data: bytes) -> bool:
        if kind == openflow.OFPT_FLOW_REMOVED:
            return self._rule_removed(openflow.removed_cookie(data))
        if kind == openflow.OFPT_PACKET_IN:
            return self.on_frame(*openflow.packet_in(data))
        owner = xid >> 24
        answers = (openflow.OFPT_ERROR, openflow.OFPT_BARRIER_REPLY, openflow.OFPT_MULTIPART_REPLY)
        if owner not in (_CHANGE, _QUESTION, _SEPARATOR) or kind not in answers:
            return False
        self.heard = self._clock()
        if kind == openflow.OFPT_ERROR and openflow.read_error(data) == openflow.IS_SLAVE:
            self.close()  # that is no request's fault, and the barrier behind it must confirm nothing
        elif owner == _CHANGE:
            self.on_error(xid, openflow.read_error(data))
        elif answer := self._open.get(xid):
            more = False
            if kind == openflow.OFPT_ERROR:
                answer.error = openflow.read_error(data)
            elif kind == openflow.OFPT_MULTIPART_REPLY:
                body, more = openflow.multipart_body(data)
                answer.parts.append(body)
            if not more:
                self._finish(xid, complete=True)
        return True

    def _rule_removed(self, cookie: int) -> bool:
        if cookie & identifiers.COOKIE_MASK != identifiers.COOKIE_PREFIX:
            return False
        with self._lock:
            for expected in self._deleted:
                if count := expected.pop(cookie, 0):
                    if count > 1:
                        expected[cookie] = count - 1
                    return True
            news = not self.lost_tags
            self.lost_tags.add(identifiers.dependent_tag(cookie))
        if news:
            self.on_loss()
        return True

    def take_lost_tags(self) -> set[int]:
        """Return ``lost_tags``, and start again from none."""
        with self._lock:
            tags, self.lost_tags = self.lost_tags, set()
        return tags
