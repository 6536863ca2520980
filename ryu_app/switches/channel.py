"""One OpenFlow connection: sending that never blocks, and answers matched to their questions."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from ryu_app.rules.identifiers import MAX_TAG
from ryu_app.switches import openflow
from ryu_app.switches.openflow import Type

# The top byte of an xid tells Pathfold's messages from other apps'. The rest is a request's tag, or a count.
_CHANGE, _QUESTION, _ASIDE = 0xFD, 0xFE, 0xFC
UNCHECKED = _ASIDE << 24  # the xid of a message whose failure changes nothing
FENCE = openflow.message(Type.BARRIER_REQUEST, UNCHECKED)  # keeps the order of what is before and after it
_GLANCE = 0.03  # seconds between two looks at whether waiting is hopeless
_CHUNK = 256  # messages between two signs of progress


def change_xid(tag: int) -> int:
    """Return the xid under which an error is laid to a request."""
    return _CHANGE << 24 | tag


class Transport(Protocol):
    """What the framework gives for a connected switch."""

    def attach(self, receive: Callable[[int, int, bytes], bool], on_end: Callable[[], None]) -> None:
        """Show each message's type, xid and bytes to ``receive``, and call ``on_end`` when the connection is over."""

    def write(self, data: bytes) -> None:
        """Queue whole messages, without blocking."""

    def hang_up(self) -> None:
        """End the connection."""


class Answer:
    """The answer to one question, as it arrives. ``parts`` are the bodies of a multipart reply."""

    __slots__ = ("complete", "done", "error", "heard", "parts", "then", "xid")

    def __init__(self, xid: int, then: Callable[[Answer], None] | None) -> None:
        self.xid = xid
        self.then = then
        self.parts: list[bytes] = []
        self.error: openflow.Error | None = None
        self.complete = False
        self.heard = time.monotonic()
        self.done = threading.Lock()
        self.done.acquire()


class Channel:
    """Safe to use from any thread. ``errors`` has the first error that each tag's changes met."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._counter = itertools.count()
        self._open: dict[int, Answer] = {}
        self._progress = 0.0
        self.errors: dict[int, openflow.Error] = {}
        self.closed = False

    def send(self, messages: Sequence[bytes]) -> None:
        """Send messages that have no answer."""
        for start in range(0, len(messages), _CHUNK):
            more = start + _CHUNK < len(messages)
            self._transport.write(b"".join(messages[start : start + _CHUNK]) + (FENCE if more else b""))

    def ask(
        self, question: openflow.Question, after: Sequence[bytes] = (), then: Callable[[Answer], None] | None = None
    ) -> Answer:
        """Send ``after``, then a question. ``then`` gets the answer before any later message is read."""
        xid = _QUESTION << 24 | next(self._counter) & MAX_TAG
        self._open[xid] = answer = Answer(xid, then)
        self.send([*after, openflow.message(question[0], xid, question[1])])
        if self.closed:
            self._settle(xid, complete=False)
        return answer

    def wait(self, answer: Answer, patience: float, hopeless: Callable[[], bool] = bool) -> bool:
        """Return whether the answer came.

        Gives up after ``patience`` seconds in which the switch made no progress, or sooner once ``hopeless()``.
        """
        while True:
            left = max(answer.heard, self._progress) + patience - time.monotonic()
            if answer.done.acquire(timeout=min(max(left, 0.001), _GLANCE)):
                return answer.complete
            if left <= 0 or hopeless():
                self._open.pop(answer.xid, None)
                return False

    def receive(self, kind: int, xid: int, data: bytes) -> bool:
        """Take a message from the switch. Return whether it answers one of Pathfold's."""
        owner = xid >> 24
        if owner not in (_CHANGE, _QUESTION, _ASIDE) or kind == Type.ECHO_REQUEST:
            return False
        if owner == _CHANGE and kind == Type.ERROR:
            self.errors.setdefault(xid & MAX_TAG, openflow.read_error(data))
        elif owner == _ASIDE and kind == Type.BARRIER_REPLY:
            self._progress = time.monotonic()
        elif answer := self._open.get(xid):
            answer.heard, more = time.monotonic(), False
            if kind == Type.ERROR:
                answer.error = openflow.read_error(data)
            elif kind == Type.MULTIPART_REPLY:
                body, more = openflow.multipart_body(data)
                answer.parts.append(body)
            if not more:
                if answer.then:
                    answer.then(answer)
                self._settle(xid, complete=True)
        return True

    def close(self) -> None:
        """Hang up, and fail every open question."""
        self.closed = True
        self._transport.hang_up()
        for xid in list(self._open):
            self._settle(xid, complete=False)

    def _settle(self, xid: int, complete: bool) -> None:
        if answer := self._open.pop(xid, None):
            answer.complete = complete
            answer.done.release()
