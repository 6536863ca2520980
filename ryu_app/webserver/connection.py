"""One client's HTTP/1.1 conversation with a WSGI application."""

from __future__ import annotations

import io
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote_to_bytes
from wsgiref.types import WSGIApplication

import h11

from ryu_app.service.runtime import Runtime
from ryu_app.webserver import http_limits
from ryu_app.webserver.channel import Channel, PlainTextError
from ryu_app.webserver.refusal import Refusal, Render

_LOG = logging.getLogger("pathfold.api")
_LINGER = 5.0  # seconds that a refused client may go on sending
_UNPREFIXED = {b"content-type": "CONTENT_TYPE", b"content-length": "CONTENT_LENGTH"}


@lru_cache(maxsize=1)
def _date(second: int) -> str:
    return formatdate(second, usegmt=True)


def _too_large() -> Refusal:
    return Refusal(413, "body", f"is larger than {http_limits.MAX_BODY_BYTES // 2**20} MiB")


def _head_too_large() -> Refusal:
    return Refusal(431, "headers", f"are larger than {http_limits.MAX_HEAD_BYTES // 2**10} KiB, with the URL")


class _LazyBody(io.RawIOBase):
    """A body that is fetched only if the application asks, so a refused client costs no memory."""

    def __init__(self, fetch: Callable[[], io.BytesIO]) -> None:
        self._fetch = fetch
        self._data: io.BytesIO | None = None

    def readinto(self, buffer: Any) -> int:
        self._data = self._data or self._fetch()
        return self._data.readinto(buffer)


class Connection:
    """One client's connection.

    ``waiting_since`` is when it began to wait for the client's next request; None while it answers one.
    A response with no Content-Length is a stream. An empty part of one asks whether the client is still there.
    """

    def __init__(
        self, channel: Channel, app: WSGIApplication, environ: dict[str, Any], runtime: Runtime, render: Render
    ) -> None:
        self.channel = channel
        self.waiting_since: float | None = time.monotonic()
        self.streaming = False
        self.last_request = False  # the server is closing
        self._app = app
        self._runtime = runtime
        self._render = render
        self._http = h11.Connection(h11.SERVER, http_limits.MAX_HEAD_BYTES)
        self._deadline = 0.0
        self._method = b""
        self._environ = environ | {
            "SCRIPT_NAME": "",
            "wsgi.version": (1, 0),
            "wsgi.url_scheme": channel.scheme,
            "wsgi.errors": sys.stderr,
            "wsgi.multithread": True,
            "wsgi.multiprocess": False,
            "wsgi.run_once": False,
            "wsgi.input_terminated": True,
        }

    def run(self, refusal: Refusal | None = None) -> None:
        """Answer requests until either side ends. With a ``refusal``, that is the only answer."""
        try:
            try:
                self._converse(refusal)
            except PlainTextError:
                self._refuse(Refusal(400, "scheme", "this port speaks TLS; use https://"))
            except Refusal as error:
                self._refuse(error)
            self.waiting_since = time.monotonic()
            self.channel.finish(self.waiting_since + (1 if refusal else _LINGER))
        except OSError:
            pass  # the client left, or took too long
        except Exception:
            _LOG.exception("a connection failed")
        finally:
            self.channel.close()

    def _converse(self, refusal: Refusal | None) -> None:
        patience = 1 if refusal else http_limits.REQUEST_TIMEOUT
        while not self.last_request:
            if not self._http.trailing_data[0]:
                self._http.receive_data(self.channel.receive(time.monotonic() + patience))
            if refusal:
                raise refusal
            self._deadline = time.monotonic() + http_limits.REQUEST_TIMEOUT
            request = self._next_event()
            if not isinstance(request, h11.Request):
                return
            self._method = request.method
            self._answer(self._environ_of(request))
            if self._http.our_state is not h11.DONE or self._http.their_state is not h11.DONE:
                return
            self._http.start_next_cycle()
            self._method, self.waiting_since, patience = b"", time.monotonic(), http_limits.IDLE_TIMEOUT

    def _next_event(self) -> object:
        try:
            self._runtime.pause()
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(self.channel.receive(self._deadline))
                self._runtime.pause()
        except TimeoutError:
            raise Refusal(408, "request", f"was not complete within {http_limits.REQUEST_TIMEOUT:g} s") from None
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise _head_too_large() from None
            fault = str(error).partition(": bytearray")[0]  # the rest quotes the line, which may hold a token
            raise Refusal(400, "request", f"is not valid HTTP/1.1: {fault[:200]}") from None
        except OSError:
            raise Refusal(400, "request", "was cut off") from None
        return event

    def _environ_of(self, request: h11.Request) -> dict[str, Any]:
        environ = self._environ.copy()
        size = len(request.target)
        for name, value in request.headers.raw_items():
            size += len(name) + len(value) + 4
            if b"_" not in name:  # it would pass for the header with a hyphen
                key = _UNPREFIXED.get(name.lower()) or f"HTTP_{name.decode().upper().replace('-', '_')}"
                text = value.decode("latin-1")
                environ[key] = f"{environ[key]},{text}" if key in environ else text
        if size > http_limits.MAX_HEAD_BYTES:
            raise _head_too_large()
        path, _, query = request.target.partition(b"?")
        if path.startswith((b"http://", b"https://")):
            host, _, path = path.partition(b"//")[2].partition(b"/")
            environ["HTTP_HOST"], path = host.decode("latin-1"), b"/" + path
        environ["REQUEST_METHOD"] = request.method.decode()
        environ["SERVER_PROTOCOL"] = f"HTTP/{request.http_version.decode()}"
        environ["PATH_INFO"] = unquote_to_bytes(path).decode("latin-1")
        environ["QUERY_STRING"] = query.decode("latin-1")
        environ["wsgi.input"] = self._input(environ)
        return environ

    def _input(self, environ: dict[str, Any]) -> io.IOBase:
        length, chunked = int(environ.get("CONTENT_LENGTH", 0)), "HTTP_TRANSFER_ENCODING" in environ
        if chunked and "CONTENT_LENGTH" in environ:
            raise Refusal(400, "Content-Length", "cannot go with Transfer-Encoding")
        if length > http_limits.MAX_BODY_BYTES:
            raise _too_large()
        # A short body is read whether or not the application wants it, which keeps the connection usable.
        body = _LazyBody(self._read_body) if chunked or length > http_limits.LONG_BODY_BYTES else self._read_body()
        self.waiting_since = None
        return body

    def _read_body(self) -> io.BytesIO:
        self.waiting_since = self.waiting_since or time.monotonic()
        if self._http.they_are_waiting_for_100_continue:
            go_on = h11.InformationalResponse(status_code=100, headers=[], reason="Continue")
            self._send(self._http.send(go_on))
        data = bytearray()
        while isinstance(event := self._next_event(), h11.Data):
            data += event.data
            if len(data) > http_limits.MAX_BODY_BYTES:
                raise _too_large()
        self.waiting_since = None
        return io.BytesIO(data)

    def _answer(self, environ: dict[str, Any]) -> None:
        head: list[Any] = []

        def start_response(status: str, headers: list[tuple[str, str]], exc_info: Any = None) -> Any:
            head[:] = int(status[:3]), headers

        parts = self._app(environ, start_response)
        try:
            self._respond(head[0], head[1], iter(parts))
        finally:
            if hasattr(parts, "close"):
                parts.close()
        _LOG.debug("%s %r %s", environ["REQUEST_METHOD"], environ["PATH_INFO"], head[0])

    def _refuse(self, refusal: Refusal) -> None:
        self.last_request = True
        headers, body = self._render(refusal)
        self._respond(refusal.status, [*headers.items(), ("Content-Length", str(len(body)))], iter([body]))

    def _respond(self, status: int, headers: Iterable[tuple[str, str]], parts: Iterator[bytes]) -> None:
        http, headers = self._http, [header for header in headers if header[0].lower() != "date"]
        headers.append(("Date", _date(int(time.time()))))
        has_body = self._method != b"HEAD" and status not in (204, 304)
        self.streaming = has_body and not any(name.lower() == "content-length" for name, _ in headers)
        if self.last_request or self.streaming or http.their_state is not h11.DONE:
            headers.append(("Connection", "close"))
        unsent = [http.send(h11.Response(status_code=status, headers=headers, reason=HTTPStatus(status).phrase))]
        for part in parts if has_body else ():
            if part:
                unsent.append(http.send(h11.Data(data=part)))
            elif self.streaming and self.channel.gone():
                raise ConnectionResetError
            if self.streaming:
                self._send(b"".join(unsent))
                unsent.clear()
                self._runtime.pause()
        self._send(b"".join([*unsent, http.send(h11.EndOfMessage())]))

    def _send(self, data: bytes) -> None:
        self.channel.send(data, time.monotonic() + http_limits.SEND_TIMEOUT)
