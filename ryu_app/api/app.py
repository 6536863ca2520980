"""The API as a WSGI application."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed, NotFound
from werkzeug.routing import BaseConverter

from ryu_app import __version__
from ryu_app.api.access import Access
from ryu_app.api.client_limits import MAX_LONG_BODIES
from ryu_app.api.metrics import Metrics
from ryu_app.api.openapi import describe
from ryu_app.api.operation import Api, Operation
from ryu_app.api.problems import Problem
from ryu_app.api.routes import OPERATIONS
from ryu_app.api.streams import Streams
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.service.exceptions import UnavailableError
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
    runtime, access = runtime or Runtime(), access or Access()
    openapi = cache(partial(describe, OPERATIONS, access.needs_token))
    long_bodies = threading.Semaphore(MAX_LONG_BODIES)
    api = Api(service, runtime, Streams(service.events), Metrics(service, runtime), openapi, long_bodies)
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
        access.check(request.environ, request.endpoint in _PUBLIC)

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.extend(_PAGE_HEADERS if request.endpoint in _PAGES else _API_HEADERS)
        return response

    @app.errorhandler(Exception)
    def refuse(error: Exception) -> Response:
        problem = _as_problem(error)
        api.metrics.count_refusal(problem.status)
        return Response(problem.body(), problem.status, problem.headers)

    return app


def _view(api: Api, operation: Operation) -> Callable[..., Response]:
    observe = api.metrics.timer(operation.handler.__name__)

    def view(**path: Any) -> Response:
        started = time.perf_counter()
        response = operation.call(api, request._get_current_object(), path)  # type: ignore[attr-defined]
        observe(time.perf_counter() - started)
        return response

    return view


def render_refusal(refusal: Refusal) -> tuple[dict[str, str], bytes]:
    """Return the headers and the problem document of a refusal by the server itself."""
    problem = _as_problem(refusal)
    return problem.headers, problem.body()


def _as_problem(error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case Refusal():
            return Problem(error.status, error.field, error.cause)
        case InputError():
            return Problem.of(error)
        case UnavailableError():
            return Problem(503, "", str(error))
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
