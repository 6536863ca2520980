"""The API as a WSGI application."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

from flask import Flask, Request, Response, g, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed, NotFound
from werkzeug.routing import BaseConverter

from ryu_app import __version__
from ryu_app.api.access import Access
from ryu_app.api.client_limits import MAX_LONG_BODIES, MAX_TENANT_CALLS, MAX_TENANT_STREAMS
from ryu_app.api.metrics import Metrics
from ryu_app.api.openapi import describe
from ryu_app.api.operation import Api, Operation
from ryu_app.api.problems import Problem
from ryu_app.api.routes import OPERATIONS
from ryu_app.api.streams import EVENT_STREAM, Streams
from ryu_app.api.tenant_routes import open_to
from ryu_app.api.tenant_shares import Shares
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.service.access.caller import called_by
from ryu_app.service.exceptions import UnavailableError, UncertainError
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.webserver import Refusal

_LOG = logging.getLogger("pathfold.api")
_PAGES = ("dashboard", "static")
_PUBLIC = {*_PAGES, *(operation.handler.__name__ for operation in OPERATIONS if operation.public)}
_PATHS = [operation.path for operation in OPERATIONS]
_API_HEADERS = [("X-Content-Type-Options", "nosniff"), ("Cache-Control", "no-store"), ("Pathfold-Version", __version__)]
_PAGE_HEADERS = [
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "same-origin"),
    (
        "Content-Security-Policy",
        "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; "
        "form-action 'self'; frame-ancestors 'none'",
    ),
]


class _AnyText(BaseConverter):
    """An id may hold slashes anywhere."""

    regex = r"[\s\S]+"
    part_isolating = False


def create_app(service: Service, access: Access | None = None, runtime: Runtime | None = None) -> Flask:
    """Return the application for a service. Limits on size and time are the server's job."""
    runtime, access = runtime or Runtime(), access or Access(keyring=service.keyring)
    openapi = cache(partial(describe, OPERATIONS, access.needs_token, bool(service.keyring.path)))
    long_bodies = threading.Semaphore(MAX_LONG_BODIES)
    api = Api(service, runtime, Streams(service), Metrics(service, runtime), openapi, long_bodies, Shares())
    app = Flask(__name__, static_folder=None)
    app.static_folder = Path(__file__).parent.with_name("dashboard")
    app.url_map.merge_slashes = False
    app.url_map.converters["text"] = _AnyText
    route = partial(app.add_url_rule, provide_automatic_options=False)
    route("/", "dashboard", lambda: app.send_static_file("index.html"))
    route("/static/<path:filename>", "static", app.send_static_file)
    for operation in OPERATIONS:
        rule = operation.path.replace("{id}", "<text:id>")
        route(rule, operation.handler.__name__, _view(api, operation), methods=[operation.method])

    @app.before_request
    def check_access() -> None:
        g.token = access.check(request.environ, request.endpoint in _PUBLIC)

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.extend(_PAGE_HEADERS if request.endpoint in _PAGES else _API_HEADERS)
        return response

    @app.errorhandler(Exception)
    def refuse(error: Exception) -> Response:
        problem = _as_problem(error, service)
        api.metrics.count_refusal(problem.status)
        return Response(problem.body(), problem.status, problem.headers)

    return app


def _view(api: Api, operation: Operation) -> Callable[..., Response]:
    observe = api.metrics.timer(operation.handler.__name__)
    by_role = open_to(operation)

    def view(**path: Any) -> Response:
        started, token, asked = time.perf_counter(), g.token, request._get_current_object()  # type: ignore[attr-defined]
        if token and token.role not in by_role:
            cause = f"{show(token.name)} is a {token.role}, and this call is for the role {' or '.join(by_role)}"
            raise Problem(403, "Authorization", cause)
        with called_by(token):
            if token and token.tenant:
                response = _within_share(api, by_role["tenant"], asked, path)
            else:
                response = operation.call(api, asked, path)
        observe(time.perf_counter() - started)
        return response

    return view


def _within_share(api: Api, operation: Operation, asked: Request, path: dict[str, str]) -> Response:
    """Answer a tenant, unless it has too many such calls under way. A stream is under way until it closes."""
    streams = operation.answer == EVENT_STREAM
    with ExitStack() as share:
        share.callback(api.shares.take(*(("streams", MAX_TENANT_STREAMS) if streams else ("calls", MAX_TENANT_CALLS))))
        response = operation.call(api, asked, path)
        if streams:
            response.call_on_close(share.pop_all().close)
        return response


def render_refusal(refusal: Refusal) -> tuple[dict[str, str], bytes]:
    """Return the headers and the problem document of a refusal by the server itself."""
    problem = Problem(refusal.status, refusal.field, refusal.cause)
    return problem.headers, problem.body()


def _as_problem(error: Exception, service: Service) -> Problem:
    match error:
        case Problem():
            return error
        case Refusal():
            return Problem(error.status, error.field, error.cause)
        case InputError():
            return Problem.of(error)
        case UnavailableError():
            leader = {"leader": service.leadership.leader} if service.leadership.shared else {}
            outcome = {"outcome": "unknown"} if isinstance(error, UncertainError) else {}
            return Problem(503, "", str(error), None, **leader, **outcome)
        case NotFound() if request.endpoint in _PAGES:
            return Problem(404, "path", f"the dashboard has no file {show(request.path)}")
        case NotFound():
            return Problem(404, "path", unknown("path", request.path, _PATHS))
        case MethodNotAllowed():
            allowed = ", ".join(sorted(error.valid_methods or ()))
            cause = f"{show(request.path)} takes {allowed}, not {show(request.method)}"
            return Problem(405, "method", cause, {"Allow": allowed})
        case HTTPException(code=int(status)) if status < 500:
            return Problem(status, "request", error.description or error.name)
    _LOG.error("%s %r failed", request.method, request.path, exc_info=error)
    return Problem(500, "", "the controller met an internal error; its log has the traceback")
