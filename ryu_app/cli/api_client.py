"""The client that the commands call the leading controller with. It imports little, so that they start quickly."""

from __future__ import annotations

import contextlib
import functools
import http.client
import json
import math
import os
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlencode

import click

from ryu_app.cli.endpoint import DEFAULT_URL, AnswerLost, Endpoint, Refused, Unreachable
from ryu_app.cli.leader_search import LeaderSearch
from ryu_app.cli.text import say, say_json
from ryu_app.model.errors import InputError

__all__ = ["ApiClient", "Refused", "Unreachable", "client_options", "url_segment"]

_T = TypeVar("_T")
_TRIES = 5  # of one call, each at a controller that has just said that it leads
_STREAM_LOOK_INTERVAL = 1.0  # seconds between looks at whether another leads
_REQUEST = "/v1/requests/"


def url_segment(name: str) -> str:
    """Return a name as the last part of a path."""
    if not name.strip():
        raise InputError("id", "is empty")
    return quote(name, safe="", errors="surrogateescape")


class ApiClient:
    """A client of whichever controller leads. ``urls`` names one or several, with commas or spaces between.

    Calls raise Unreachable or Refused. ``as_json`` is whether the user asked for JSON.
    """

    def __init__(self, urls: str, cacert: str | None, as_json: bool) -> None:
        self.as_json = as_json
        self._headers = {"Content-Type": "application/json"}
        if token := os.environ.get("PATHFOLD_TOKEN", "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InputError("PATHFOLD_TOKEN", "must be printable ASCII")
            self._headers["Authorization"] = f"Bearer {token}"
        try:
            self._search = LeaderSearch(urls, cacert, has_token=bool(token))
        except InputError as error:
            if error.field != "--url" or "@" not in urls:
                raise
            cause = f"must be like {DEFAULT_URL}, with no user or password; a token goes in PATHFOLD_TOKEN"
            raise InputError("--url", cause) from None  # any part of it may be part of a password

    @property
    def url(self) -> str:
        """The controller that calls go to."""
        return self._search.current.url

    def call(
        self, method: str, path: str, body: Any = None, headers: Mapping[str, str] | None = None, **query: object
    ) -> Any:
        """Return the document that a call answers with. Parameters that are None are left out.

        Of several controllers it goes to the leader, and again to the next if the answer is lost.
        """
        changes = method != "GET" and not query.get("dry_run")
        if changes and method == "POST" and self._search.several:
            body = _with_ids(path, body)
        data = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        target, sent, lost = _target(path, query), {**self._headers, **(headers or {})}, list[Unreachable | Refused]()
        try:
            answer = self._at_leader(lambda at: at.read(at.open(method, target, data, sent)), lost, method == "GET")
        except (Unreachable, Refused) as error:
            if not (changes and lost) or error is lost[-1]:
                raise
            if not isinstance(error, Refused):
                raise Unreachable(f"{error.message}. An earlier try may have taken effect") from None
            if (method, error.status) != ("DELETE", 404) or not path.startswith(_REQUEST):
                detail = f"{error.problem['detail']}; but an earlier try, whose answer was lost, may have taken effect"
                raise Refused({**error.problem, "detail": detail, "outcome": "unknown"}) from None
            answer = {"departed": unquote(path.removeprefix(_REQUEST)), "accepted": []}
        if changes and lost:
            say("The leader changed, so the call was repeated. It may have moved more requests than shown.", err=True)
        return answer

    def call_here(self, method: str, path: str, **query: object) -> Any:
        """As ``call``, at the first controller that the user named, whether or not it leads."""
        first = self._search.current
        return first.read(first.open(method, _target(path, query), None, self._headers))

    def report(self, document: Any, describe: Callable[[Any], Iterable[str]]) -> None:
        """Print a document as JSON or for people, as the user asked."""
        if self.as_json:
            say_json(document)
        else:
            say(*describe(document))

    @contextlib.contextmanager
    def events(self, after: int | None = None, seconds: float = math.inf) -> Iterator[Iterator[dict[str, Any]]]:
        """Open the stream: no event after this call is missed. It ends when it breaks, or after ``seconds``."""
        target = _target("/v1/events", {"after": after})
        response = self._at_leader(lambda at: at.open("GET", target, None, self._headers), [])
        with response, socket.socket(fileno=os.dup(response.fileno())) as handle:
            closed = threading.Event()
            threading.Thread(target=self._end_stream, args=[handle, seconds, closed], daemon=True).start()
            try:
                yield _events(response)
            finally:
                closed.set()

    def _end_stream(self, handle: socket.socket, seconds: float, closed: threading.Event) -> None:
        """Hang up when the time is over, or when another controller leads: a frozen one would not."""
        deadline = time.monotonic() + seconds
        while not closed.wait(min(deadline - time.monotonic(), _STREAM_LOOK_INTERVAL)):
            if time.monotonic() >= deadline or self._search.is_deposed():
                with contextlib.suppress(OSError):
                    handle.shutdown(socket.SHUT_RDWR)
                return

    def _at_leader(self, work: Callable[[Endpoint], _T], lost: list[Unreachable | Refused], reads: bool = False) -> _T:
        """Do some work with the leader, or if it only ``reads`` and there is none, with a follower.

        The errors of the tries that may have taken effect are added to ``lost``.
        """
        search, tries = self._search, 0
        while True:
            search.settle(reads)
            try:
                return search.unless_deposed(work)
            except (Unreachable, Refused) as error:
                problem = error.problem if isinstance(error, Refused) else None
                if unknown := isinstance(error, AnswerLost) or bool(problem and problem.get("outcome") == "unknown"):
                    lost.append(error)
                passing = problem is None or (problem["status"] == 503 and "leader" in problem)
                if not passing or (tries := tries + 1) == _TRIES or ((unknown or not problem) and not search.several):
                    raise
                search.doubt()


def _target(path: str, query: Mapping[str, object]) -> str:
    given = urlencode({key: value for key, value in query.items() if value is not None})
    return f"{path}{given and '?'}{given}"


def _with_ids(path: str, body: Any) -> Any:
    """Return a submission in which each request has an id, so that the controller knows a repeat for what it is."""
    if path == "/v1/batch":
        return {"requests": [_with_ids("/v1/requests", each) for each in body["requests"]]}
    if path != "/v1/requests" or not isinstance(body, dict):
        return body
    stated = {key: value for key, value in body.items() if str(key).strip().lower() == "id"}
    if len(stated) > 1 or any(value is not None for value in stated.values()):
        return body
    return body | {next(iter(stated), "id"): f"r-{os.urandom(6).hex()}"}


def _events(response: http.client.HTTPResponse) -> Iterator[dict[str, Any]]:
    with contextlib.suppress(OSError, http.client.HTTPException):
        for line in response:
            if line.startswith(b"data:") and line.endswith(b"\n"):
                yield json.loads(line[5:])


prices_option = click.option(
    "--prices", is_flag=True, help="Show benefits, prices and bounds even if no request states a benefit."
)


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that every client command has, and pass an ApiClient as the first argument."""

    @functools.wraps(command)
    def run(urls: Sequence[str], cacert: str | None, as_json: bool, **arguments: Any) -> None:
        try:
            command(ApiClient(",".join(reversed(urls)), cacert, as_json), **arguments)  # a later one overrides
        except Refused as refusal:
            if as_json:
                say_json(refusal.problem)
            raise

    url_help = (
        f"The controller, or several with commas between. Default: $PATHFOLD_URL, or {DEFAULT_URL}. "
        "The token is read from $PATHFOLD_TOKEN."
    )
    cacert_help = "The certificate to trust for https. Default: $PATHFOLD_CACERT, or the system's."
    for option in (
        click.option("--cacert", metavar="FILE", envvar="PATHFOLD_CACERT", help=cacert_help),
        click.option(
            "--url", "urls", metavar="URL", envvar="PATHFOLD_URL", multiple=True, default=[DEFAULT_URL], help=url_help
        ),
        click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts."),
    ):
        run = option(run)
    return run
