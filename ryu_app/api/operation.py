"""One call of the API, described once for routing, for checking its input and for the OpenAPI document."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from flask import Request, Response

from ryu_app.api.metrics import Metrics
from ryu_app.api.problems import Problem, encode
from ryu_app.api.responses.base import Answer
from ryu_app.api.streams import Streams
from ryu_app.api.tenant_shares import Shares
from ryu_app.model import fields
from ryu_app.model.documents import decode, parse_json
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.fields import Schema
from ryu_app.model.limits import MAX_NAME_LENGTH
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.webserver.http_limits import LONG_BODY_BYTES

JSON = "application/json"
MERGE_PATCH = "application/merge-patch+json"


class Api(NamedTuple):
    """What the handlers work with."""

    service: Service
    runtime: Runtime
    streams: Streams
    metrics: Metrics
    openapi: Callable[[], dict[str, Any]]
    long_bodies: threading.Semaphore
    shares: Shares


def json_response(document: Any, status: int = 200) -> Response:
    """Return a document as an answer."""
    return Response(encode(document), status, content_type=JSON)


@dataclass(frozen=True)
class Operation:
    """A method and a path, with their handler and the models of what goes in and out.

    The handler gets the Api and, by name, the path's ``id``, the parameters and the parsed ``body``.
    It returns a Response, or the document of a 200. Its name and docstring go into the OpenAPI document.
    """

    handler: Callable[..., Any]
    method: str
    path: str
    answer: type[Answer] | str  # a model, or the media type of what has none
    statuses: Mapping[int, str] = field(default_factory=dict)  # besides those that any call may give
    query: type[Schema] | None = None
    headers: type[Schema] | None = None
    body: type[Schema] | None = None
    public: bool = False
    gives_etag: bool = False

    def call(self, api: Api, request: Request, path: Mapping[str, str]) -> Response:
        """Answer a request that was routed here."""
        arguments: dict[str, Any] = {key: _name(value) for key, value in path.items()}
        arguments |= self._query(request.environ["QUERY_STRING"])
        if self.headers:
            names = [info.alias or "" for info in self.headers.model_fields.values()]
            arguments |= vars(fields.validate(self.headers, {n: request.headers.get(n) for n in names}, ""))
        if not self.body:
            if self.method in ("POST", "PUT") and request.get_data().strip() not in (b"", b"{}", b"null"):
                raise InputError("body", "this call takes none; its options go in the URL")
            result = self.handler(api, **arguments)
        elif len(data := _read_body(request)) <= LONG_BODY_BYTES:
            result = self.handler(api, body=_parse(data), **arguments)
        else:
            with api.long_bodies:
                result = self.handler(api, body=api.runtime.offload(lambda: _parse(data)), **arguments)
        return result if isinstance(result, Response) else json_response(result)

    def _query(self, text: str) -> dict[str, Any]:
        known = self.query.model_fields if self.query else {}
        given: dict[str, str] = {}
        for key, value in parse_qsl(text, keep_blank_values=True) if text else ():
            if key not in known:
                raise InputError("query", unknown("parameter", key, known) + ("" if known else "; this call has none"))
            if key in given:
                raise InputError(key, "is given twice")
            given[key] = value
        return vars(fields.validate(self.query, given, "query")) if self.query else {}


def _name(text: str) -> str:
    """Return an id from a path as it would have been read in a body. A tenant's name may come before it."""
    tenant, slash, rest = text.partition("/")
    try:
        return (
            f"{fields.name(tenant)}/{fields.name(rest)}" if slash and len(text) > MAX_NAME_LENGTH else fields.name(text)
        )
    except ValueError as error:
        raise Problem(404, "id", str(error)) from None


def _read_body(request: Request) -> bytes:
    """Return the body, which must be labelled as JSON.

    A PATCH may also be labelled as a merge patch. A browser sends these types to another origin only after
    asking, and is never told yes.
    """
    types = (MERGE_PATCH, JSON) if request.method == "PATCH" else (JSON,)
    if request.content_type not in types and request.mimetype not in types:
        found = f"is {show(request.mimetype)}" if request.mimetype else "is missing"
        cause = f"{found}; send JSON, and with curl add -H 'Content-Type: {types[0]}'"
        raise Problem(415, "Content-Type", cause, {"Accept-Patch": ", ".join(types)} if MERGE_PATCH in types else None)
    return request.get_data(cache=False)


def _parse(data: bytes) -> Any:
    if not data.strip():
        raise Problem(400, "body", "is empty; send a JSON object")
    try:
        return parse_json(decode(data))
    except InputError as error:
        raise Problem(400, "body", str(error)) from None
