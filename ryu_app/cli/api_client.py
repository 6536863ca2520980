"""The HTTP client that the commands call a controller with. It imports little, so that they start quickly."""

from __future__ import annotations

import contextlib
import functools
import http.client
import json
import math
import os
import socket
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import ip_address
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import click

from ryu_app.cli.text import safe, say, say_json
from ryu_app.model.errors import InputError, show

_DEFAULT_URL = "http://127.0.0.1:8080"
_IDLE_TIMEOUT = 60.0  # seconds of silence; a stream has a heartbeat well within it
_BAD_INPUT = (400, 413, 422)


class Unreachable(click.ClickException):
    """No controller answered."""

    exit_code = 3


class Refused(click.ClickException):
    """The controller answered with a problem document. ``message`` replaces its detail for people."""

    def __init__(self, problem: Mapping[str, Any], message: str | None = None) -> None:
        self.problem = problem
        self.status: int = problem["status"]
        self.exit_code = 2 if self.status in _BAD_INPUT else 1  # type: ignore[misc]
        if self.status == 401:
            message = "the controller needs its token, which is missing or wrong; set PATHFOLD_TOKEN"
        super().__init__(safe(message or problem["detail"]))


def url_segment(name: str) -> str:
    """Return a name as the last part of a path."""
    if not name.strip():
        raise InputError("id", "is empty")
    return quote(name, safe="", errors="surrogateescape")


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class ApiClient:
    """A client of one controller's REST API.

    Calls raise Unreachable or Refused. ``as_json`` is whether the user asked for JSON.
    """

    def __init__(self, url: str, cacert: str | None, as_json: bool) -> None:
        self.as_json = as_json
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            usable = parts.scheme in ("http", "https") and parts.port != 0 and not (parts.query or parts.username)
            (parts.hostname or "").encode("idna")
        except ValueError:
            usable = False
        if not (usable and parts.hostname and url.isascii() and url.isprintable() and " " not in url):
            raise InputError("--url", f"must be like {_DEFAULT_URL}, not {show(url)}")
        self._headers = {"Content-Type": "application/json"}
        if token := os.environ.get("PATHFOLD_TOKEN", "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InputError("PATHFOLD_TOKEN", "must be printable ASCII")
            self._headers["Authorization"] = f"Bearer {token}"
        self._opener = opener = urllib.request.OpenerDirector()  # it follows no redirect, which could leak the token
        opener.add_handler(urllib.request.HTTPHandler())
        if not _is_loopback(parts.hostname):
            opener.add_handler(urllib.request.ProxyHandler())
        if parts.scheme == "https":
            try:
                opener.add_handler(urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=cacert)))
            except OSError as error:
                cause = "holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
                raise InputError("--cacert", f"{cacert}: {cause}") from None

    def call(self, method: str, path: str, body: Any = None, **query: object) -> Any:
        """Return the document that a call answers with. Parameters that are None are left out."""
        with self._open(method, path, body, query) as response, self._reaching():
            return self._document(response)

    def report(self, document: Any, describe: Callable[[Any], Iterable[str]]) -> None:
        """Print a document as JSON or for people, as the user asked."""
        if self.as_json:
            say_json(document)
        else:
            say(*describe(document))

    @contextlib.contextmanager
    def events(self, after: int | None = None, seconds: float = math.inf) -> Iterator[Iterator[dict[str, Any]]]:
        """Open the stream: no event after this call is missed. It ends when it breaks, or after ``seconds``."""
        response = self._open("GET", "/v1/events", None, {"after": after})
        with response, socket.socket(fileno=os.dup(response.fileno())) as handle:
            timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), _hang_up, [handle])
            timer.start()
            try:
                yield _events(response)
            finally:
                timer.cancel()

    def _open(self, method: str, path: str, body: Any, query: Mapping[str, object]) -> http.client.HTTPResponse:
        given = urlencode({key: value for key, value in query.items() if value is not None})
        data = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        request = urllib.request.Request(f"{self.url}{path}{given and '?'}{given}", data, self._headers, method=method)
        with self._reaching():
            response: http.client.HTTPResponse = self._opener.open(request, timeout=_IDLE_TIMEOUT)
            if response.status < 300 and "Pathfold-Version" in response.headers:
                return response
            with response:
                if response.headers.get_content_type() != "application/problem+json":
                    raise self._not_pathfold(response)
                raise Refused({"status": response.status, "detail": response.reason} | self._document(response))

    def _document(self, response: http.client.HTTPResponse) -> dict[str, Any]:
        with contextlib.suppress(ValueError):
            if isinstance(document := json.loads(response.read()), dict):
                return document
        raise self._not_pathfold(response)

    def _not_pathfold(self, response: http.client.HTTPResponse) -> Unreachable:
        answer = safe(f"{response.status} {response.reason}")
        return Unreachable(f"what answers at {self.url} is not a Pathfold controller ({answer}); check --url")

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except urllib.error.URLError as error:
            raise Unreachable(f"cannot reach a controller at {self.url}: {_explain(error.reason)}") from None
        except (OSError, http.client.HTTPException) as error:
            cause = safe(str(error))
            raise Unreachable(f"no full answer from {self.url} ({cause}); the call may have taken effect") from None


def _explain(reason: object) -> str:
    if isinstance(reason, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({reason.verify_message.rstrip('.')}); name its issuer with --cacert"
    if isinstance(reason, ssl.SSLError):
        return f"TLS failed ({reason.reason}); if it runs without TLS, use http://"
    cause = getattr(reason, "strerror", None) or reason
    return f"{cause}. Start one with 'pathfold serve TOPOLOGY', or name another with --url or PATHFOLD_URL"


def _hang_up(handle: socket.socket) -> None:
    with contextlib.suppress(OSError):
        handle.shutdown(socket.SHUT_RDWR)


def _events(response: http.client.HTTPResponse) -> Iterator[dict[str, Any]]:
    with contextlib.suppress(OSError, http.client.HTTPException):
        for line in response:
            if line.startswith(b"data:") and line.endswith(b"\n"):
                yield json.loads(line[5:])


def client_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that every client command has, and pass an ApiClient as the first argument."""

    @functools.wraps(command)
    def run(url: str, cacert: str | None, as_json: bool, **arguments: Any) -> None:
        try:
            command(ApiClient(url, cacert, as_json), **arguments)
        except Refused as refusal:
            if as_json:
                say_json(refusal.problem)
            raise

    url_help = f"The controller. Default: $PATHFOLD_URL, or {_DEFAULT_URL}. Its token is read from $PATHFOLD_TOKEN."
    cacert_help = "The certificate to trust for https. Default: $PATHFOLD_CACERT, or the system's."
    for option in (
        click.option("--cacert", metavar="FILE", envvar="PATHFOLD_CACERT", help=cacert_help),
        click.option("--url", metavar="URL", envvar="PATHFOLD_URL", default=_DEFAULT_URL, help=url_help),
        click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts."),
    ):
        run = option(run)
    return run
