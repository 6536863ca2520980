"""Finds which of the user's controllers leads, and notices when another takes over."""

from __future__ import annotations

import queue
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from ryu_app.cli.endpoint import AnswerLost, Endpoint, Refused, Unreachable
from ryu_app.cli.text import safe, say
from ryu_app.model.errors import InputError

_T = TypeVar("_T")
# Seconds.
_LOOK_INTERVAL = 0.25  # between looks at the others, while the leader is silent
_SEARCH_INTERVAL = 0.05  # between two questions to one controller, while none leads
_HEAD_START = 0.5  # for the first controller, so that it is chosen if unrelated ones both lead
_ANSWER_TIMEOUT = 3.0  # for /healthz
_ELECTION_TIMEOUT = 10.0  # that a change waits for a leader
_READ_TIMEOUT = 3.0  # that a read does
_SEPARATOR = re.compile(r"\s*,[\s,]*|\s+(?=https?://)")

_Verdict = Unreachable | Refused | None  # None: it leads


class LeaderSearch:
    """The controllers that the user named. ``current`` is the one to call. Raises InputError for a bad URL."""

    def __init__(self, urls: str, cacert: str | None, has_token: bool) -> None:
        named = [Endpoint(url, cacert) for url in _SEPARATOR.split(urls.strip(", \t\n"))]
        self._endpoints = list({each.url: each for each in named}.values())
        self._cacert = cacert
        self._has_token = has_token
        self.current = self._endpoints[0]
        self._settled = not self.several

    @property
    def several(self) -> bool:
        """Whether there is another controller to turn to."""
        return len(self._endpoints) > 1

    def doubt(self) -> None:
        """Note that ``current`` has failed a call."""
        self._settled = False

    def settle(self, follower_will_do: bool) -> None:
        """Make ``current`` the leader, waiting for one if need be. Raises Unreachable or Refused."""
        if self._settled:
            return
        deadline = time.monotonic() + (_READ_TIMEOUT if follower_will_do else _ELECTION_TIMEOUT)
        verdicts: dict[Endpoint, Unreachable | Refused] = {}
        for endpoint, verdict in self._keep_asking():
            if verdict is None:
                self.current, self._settled = endpoint, True
                return
            verdicts[endpoint] = verdict
            followers = [each for each, said in verdicts.items() if _follows(said)]
            if isinstance(verdict, Refused) and _follows(verdict):
                self._consider(verdict.problem["leader"], endpoint)
            if time.monotonic() > deadline if followers else len(verdicts) == len(self._endpoints):
                break
        if not (followers and follower_will_do):
            raise self._why_none([verdicts[each] for each in self._endpoints if each in verdicts])
        self.current, self._settled = followers[0], True
        say(f"Warning: no leader answers, so this is from the follower {self.current.url}.", err=True)

    def unless_deposed(self, work: Callable[[Endpoint], _T]) -> _T:
        """Do some work with ``current``, however long that takes. Raises AnswerLost once another controller leads."""
        if not self.several:
            return work(self.current)
        endpoint, outcome = self.current, queue.SimpleQueue[Any]()
        _aside(partial(work, endpoint), outcome.put)
        while True:
            with suppress(queue.Empty):
                if isinstance(result := outcome.get(timeout=_LOOK_INTERVAL), Exception):
                    raise result
                return result  # type: ignore[no-any-return]
            if self.is_deposed() and outcome.empty():
                raise AnswerLost(endpoint.url, "another controller leads now")

    def is_deposed(self) -> bool:
        """Return whether another controller says that it leads, and ``current`` does not."""
        others = [each for each in self._endpoints if each is not self.current]
        if deposed := _any_leads(others, _LOOK_INTERVAL * 4) and not _any_leads([self.current], _LOOK_INTERVAL):
            self.doubt()
        return deposed

    def _keep_asking(self) -> Iterator[tuple[Endpoint, _Verdict]]:
        """Yield the controllers' answers as they come, so that a frozen one holds up no other for long."""
        answers, asked = queue.SimpleQueue[tuple[Endpoint, _Verdict]](), set[Endpoint]()
        first_answered = threading.Event()

        def ask(endpoint: Endpoint, delay: float) -> None:
            time.sleep(delay)
            if endpoint is not self._endpoints[0]:
                first_answered.wait(_HEAD_START)
            answers.put((endpoint, _ask(endpoint)))
            first_answered.set()

        while True:
            for endpoint in [each for each in self._endpoints if each not in asked]:
                asked.add(endpoint)
                _aside(partial(ask, endpoint, 0))
            endpoint, verdict = answers.get()
            yield endpoint, verdict
            _aside(partial(ask, endpoint, _SEARCH_INTERVAL))

    def _consider(self, url: object, named_by: Endpoint) -> None:
        """Take in a leader that a follower has named, unless that could give away a token or a private call."""
        if isinstance(url, str) and not self._has_token and not self._lists(url):
            with suppress(InputError):
                if (leader := Endpoint(url, self._cacert)).url.startswith("https:") or named_by.url.startswith("http:"):
                    self._endpoints.append(leader)

    def _lists(self, url: str) -> bool:
        return any(each.url == url.rstrip("/") for each in self._endpoints)

    def _why_none(self, verdicts: Sequence[Unreachable | Refused]) -> Unreachable | Refused:
        refusals = [each for each in verdicts if isinstance(each, Refused)]
        if not refusals:
            causes = [each.message.partition(". Start one")[0].partition("; the call may")[0] for each in verdicts]
            return Unreachable("; ".join(causes))
        problem = max(refusals, key=lambda each: (_follows(each), bool(each.problem.get("leader")))).problem
        if isinstance(leader := problem.get("leader"), str) and not self._lists(leader):
            return Refused(problem, f"the leader is {safe(leader)}; if you trust that, add it to --url or PATHFOLD_URL")
        return Refused(problem, f"the leader {leader} does not answer" if leader else None)


def _aside(work: Callable[[], Any], then: Callable[[Any], None] = lambda _: None) -> None:
    """Do work on a thread that the command need not wait for, and pass on its result or its exception."""

    def run() -> None:
        try:
            then(work())
        except Exception as error:
            then(error)

    threading.Thread(target=run, daemon=True).start()


def _ask(endpoint: Endpoint, timeout: float = _ANSWER_TIMEOUT) -> _Verdict:
    try:
        endpoint.read(endpoint.open("GET", "/healthz?switches=false", None, {}, timeout))
    except (Unreachable, Refused) as error:
        return error
    return None


def _follows(verdict: Unreachable | Refused) -> bool:
    return isinstance(verdict, Refused) and verdict.status == 503 and "leader" in verdict.problem


def _any_leads(endpoints: Sequence[Endpoint], timeout: float) -> bool:
    verdicts = queue.SimpleQueue[_Verdict]()
    for endpoint in endpoints:
        _aside(partial(_ask, endpoint, timeout), verdicts.put)
    return any(verdicts.get() is None for _ in endpoints)
