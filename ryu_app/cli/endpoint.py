"""HTTP calls to one controller, and the ways in which they fail."""

from __future__ import annotations

import contextlib
import http.client
import json
import ssl
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

import click

from ryu_app.cli.text import safe
from ryu_app.model.errors import InputError, show

DEFAULT_URL = "http://127.0.0.1:8080"
_IDLE_TIMEOUT = 60.0  # seconds of silence; a stream has a heartbeat well within it
_BAD_INPUT = (400, 413, 422)


class Unreachable(click.ClickException):
    """No controller answered."""

    exit_code = 3


class AnswerLost(Unreachable):
    """The call may have reached a controller, but no full answer came."""

    def __init__(self, url: str, cause: str) -> None:
        super().__init__(f"no full answer from {url} ({safe(cause)}); the call may have taken effect")


class Refused(click.ClickException):
    """The controller answered with a problem document. ``message`` replaces its detail for people."""

    def __init__(self, problem: Mapping[str, Any], message: str | None = None) -> None:
        self.problem = problem
        self.status: int = problem["status"]
        self.exit_code = 2 if self.status in _BAD_INPUT else 1  # type: ignore[misc]
        if self.status == 401:
            message = "the controller needs its token, which is missing or wrong; set PATHFOLD_TOKEN"
        super().__init__(safe(message or problem["detail"]))


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Endpoint:
    """One controller's REST API. Calls raise Unreachable or Refused."""

    def __init__(self, url: str, cacert: str | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            usable = parts.scheme in ("http", "https") and parts.port != 0 and not (parts.query or "@" in parts.netloc)
            (parts.hostname or "").encode("idna")
        except ValueError:
            usable = False
        if not (usable and parts.hostname and url.isascii() and url.isprintable() and " " not in url):
            raise InputError("--url", f"must be like {DEFAULT_URL}, not {show(url)}")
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

    def open(
        self, method: str, target: str, data: bytes | None, headers: Mapping[str, str], timeout: float = _IDLE_TIMEOUT
    ) -> http.client.HTTPResponse:
        """Return the answer to a call that has succeeded, with its body still to be read."""
        request = urllib.request.Request(f"{self.url}{target}", data, dict(headers), method=method)
        with self._reaching():
            response: http.client.HTTPResponse = self._opener.open(request, timeout=timeout)
            if response.status < 300 and "Pathfold-Version" in response.headers:
                return response
            with response:
                if response.headers.get_content_type() != "application/problem+json":
                    raise self._not_pathfold(response)
                raise Refused({"status": response.status, "detail": response.reason} | self.read(response))

    def read(self, response: http.client.HTTPResponse) -> dict[str, Any]:
        """Return the document in an answer, and close that."""
        with response, self._reaching(), contextlib.suppress(ValueError):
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
            raise AnswerLost(self.url, str(error)) from None


def _explain(reason: object) -> str:
    if isinstance(reason, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({reason.verify_message.rstrip('.')}); name its issuer with --cacert"
    if isinstance(reason, ssl.SSLError):
        return f"TLS failed ({reason.reason}); if it runs without TLS, use http://"
    cause = getattr(reason, "strerror", None) or reason
    return f"{cause}. Start one with 'pathfold serve TOPOLOGY', or name another with --url or PATHFOLD_URL"
