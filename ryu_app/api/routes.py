"""The calls of the API."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import quote

from flask import Response

from ryu_app.admission.state.ledger import UNITS
from ryu_app.admission.state.quotas import charge
from ryu_app.api import parameters
from ryu_app.api.explanation import explain, visible_trace
from ryu_app.api.metrics import METRICS_TYPE
from ryu_app.api.operation import JSON, Api, Operation, json_response
from ryu_app.api.problems import Problem
from ryu_app.api.responses.applying import Applied, Export, Replaced
from ryu_app.api.responses.maintenance import Drain, Rebalance, Reload
from ryu_app.api.responses.network import NetworkState
from ryu_app.api.responses.requests import (
    Departure,
    History,
    Page,
    RequestDetail,
    RequestState,
    Standby,
    States,
    Updated,
)
from ryu_app.api.responses.status import Health, Status, TokenState, Unmatched
from ryu_app.api.responses.traces import Explanation, Trace
from ryu_app.api.responses.usage import Usage
from ryu_app.api.streams import EVENT_STREAM
from ryu_app.api.usage import usage_answer
from ryu_app.model.errors import show, some_of
from ryu_app.model.fields import tidy, validate
from ryu_app.model.request_schema import RequestSchema
from ryu_app.service.access.caller import CALLER
from ryu_app.service.access.token_file import Token
from ryu_app.service.exceptions import ConflictError
from ryu_app.service.service import Submission

_Handler = TypeVar("_Handler", bound=Callable[..., Any])
OPERATIONS: list[Operation] = []

_OUTCOMES = {"repeat": 200, "updated": 200, "accepted": 201, "standby": 202}
_REFUSED = {
    409: "The id is active with another body, or an active request has the same endpoints and match.",
    429: "A request would have to wait, and standby is full.",
}
_NOT_SERVABLE = {409: "A request could not be served that way, or another has its endpoints and its match."}
_NO_REQUEST = {404: "No active request has this id."}
_STALE = {412: "The request no longer has the ETag in If-Match."}
_NO_LINK = {404: "No link has this id."}
_NO_NODE = {404: "No node has this name."}
_NO_INSTANCE = {404: "No function instance has this name, which is as in ids@m1."}


def _route(method: str, path: str, *args: Any, **options: Any) -> Callable[[_Handler], _Handler]:
    def register(handler: _Handler) -> _Handler:
        OPERATIONS.append(Operation(handler, method, path, *args, **options))
        return handler

    return register


@_route(
    "POST",
    "/v1/requests",
    RequestState,
    {200: "A quote, or a repeat of the same id and body.", 201: "Accepted.", 202: "On standby.", **_REFUSED},
    query=parameters.SubmitQuery,
    headers=parameters.Preferences,
    body=RequestSchema,
    gives_etag=True,
)
def submit_request(api: Api, body: Any, dry_run: bool, warn: bool) -> Response:
    """Accept a request or put it on standby."""
    return _submitted(api.service.submit(body, dry_run, warn), dry_run)


def _submitted(submission: Submission, dry_run: bool) -> Response:
    outcome, state, etag = submission
    response = json_response(state, status := 200 if dry_run else _OUTCOMES[outcome])
    if etag:
        response.headers["ETag"] = etag
    if not dry_run:
        response.headers["Content-Location" if status == 200 else "Location"] = (
            f"/v1/requests/{quote(state['id'], safe='')}"
        )
    return response


@_route(
    "POST",
    "/v1/batch",
    States,
    _REFUSED,
    query=parameters.BatchQuery,
    headers=parameters.Preferences,
    body=parameters.BatchSchema,
)
def submit_batch(api: Api, body: Any, dry_run: bool, warn: bool) -> dict[str, Any]:
    """Decide many requests in order, with one disk write. If one is refused, none is decided."""
    documents = validate(parameters.BatchSchema, body, "body").requests
    return {"requests": [submission.state for submission in api.service.submit_many(documents, warn, dry_run)]}


@_route(
    "PUT",
    "/v1/requests",
    Applied,
    _REFUSED | _NOT_SERVABLE,
    query=parameters.ApplyQuery,
    headers=parameters.Preferences,
    body=parameters.ApplySchema,
)
def apply_requests(api: Api, body: Any, prune: bool, keep_tenants: bool, dry_run: bool, warn: bool) -> dict[str, Any]:
    """Create, change and end requests until they are as listed, in one transaction: all of it, or nothing."""
    documents = validate(parameters.ApplySchema, body, "body").requests
    return api.service.apply(documents, prune, dry_run, warn, keep_tenants)


@_route("GET", "/v1/export", Export)
def export_requests(api: Api) -> Response:
    """List all active requests as they were asked, as a body for PUT /v1/requests."""
    return Response(f'{{"requests":[{",".join(api.service.export())}]}}\n', content_type=JSON)


@_route("GET", "/v1/requests", Page, query=parameters.ListQuery)
def list_requests(api: Api, state: str | None, limit: int, cursor: int | None) -> dict[str, Any]:
    """List the active requests in order of arrival."""
    return api.service.requests(state, limit, cursor or 0)


@_route("GET", "/v1/requests/{id}", RequestDetail, _NO_REQUEST, gives_etag=True)
def get_request(api: Api, id: str) -> Response:
    """Show a request's state, pr-graph and counters."""
    return _with_etag(api.service.request(id, detail=True))


@_route(
    "PATCH",
    "/v1/requests/{id}",
    Updated,
    _NO_REQUEST | _STALE | _NOT_SERVABLE,
    query=parameters.UpdateQuery,
    headers=parameters.Preconditions,
    body=parameters.PatchSchema,
    gives_etag=True,
)
def update_request(api: Api, id: str, body: Any, dry_run: bool, if_match: frozenset[str] | None) -> Response:
    """Change a request in place, and retry those that wait. If it cannot be served that way, nothing changes."""
    return _with_etag(api.service.update(id, body, dry_run, if_match))


@_route(
    "PUT",
    "/v1/requests/{id}",
    Replaced,
    {200: "Replaced, or a quote.", 201: "Created and accepted.", 202: "Created on standby."}
    | {404: "No request can have this id.", **_REFUSED, **_NOT_SERVABLE, **_STALE},
    query=parameters.UpdateQuery,
    headers=parameters.PutHeaders,
    body=RequestSchema,
    gives_etag=True,
)
def put_request(api: Api, id: str, body: Any, dry_run: bool, if_match: frozenset[str] | None, warn: bool) -> Response:
    """Create a request, or replace its whole body in place. If it cannot be served that way, nothing changes."""
    return _submitted(api.service.put(id, body, dry_run, if_match, warn), dry_run)


def _with_etag(document: dict[str, Any]) -> Response:
    response = json_response(document)
    response.headers["ETag"] = document["etag"]
    return response


@_route("DELETE", "/v1/requests/{id}", Departure, _NO_REQUEST | _STALE, headers=parameters.Preconditions)
def end_request(api: Api, id: str, if_match: frozenset[str] | None) -> dict[str, Any]:
    """End a request, and retry those that wait."""
    return api.service.depart(id, if_match)


@_route("GET", "/v1/standby", Standby, query=parameters.StandbyQuery)
def list_standby(api: Api, limit: int) -> dict[str, Any]:
    """List the waiting requests in the order of retry."""
    return api.service.standby(limit)


@_route("GET", "/v1/traces/{id}", Trace, {**_NO_REQUEST, 409: "The request is on standby, with no loan."})
def trace_request(api: Api, id: str) -> dict[str, Any]:
    """Show, hop by hop, which rule takes a request's packets where."""
    network, entry = api.service.entry(id)
    entry = entry.on_wire or entry
    if not entry.accepted:
        reason = api.service.request(id).get("reason") or {"message": "it has only just been accepted; ask again"}
        raise ConflictError("id", f"{show(id)} is on standby, so it has no walk: {reason['message']}", [id])
    hops = visible_trace(api.service.switching.on_the_wire(network), entry, api.service.switching.live_rules(entry))
    return hops | {"action": "drop"} if entry.request.action == "drop" else hops


@_route("GET", "/v1/explain", Explanation, query=parameters.ExplainQuery)
def explain_packet(api: Api, **query: Any) -> dict[str, Any]:
    """Say which request a packet would match, its walk and where the counters stop; or why none matches."""
    return explain(api.service, parameters.ExplainQuery.model_construct(**query), api.runtime.pause)


@_route("GET", "/v1/unmatched", Unmatched)
def get_unmatched(api: Api) -> dict[str, Any]:
    """Ask the switches how many frames at each port have matched no request."""
    return api.service.switching.unmatched(api.service.network.nodes)


@_route("GET", "/v1/network", NetworkState)
def get_network(api: Api) -> dict[str, Any]:
    """Show the nodes and links with capacity, load, unit price and health."""
    return api.service.network_state()


@_route("GET", "/v1/usage", Usage, query=parameters.UsageQuery)
def get_usage(api: Api, limit: int, request: str | None) -> dict[str, Any]:
    """Show the measured traffic of requests, links and functions beside what is reserved, busiest first."""
    return usage_answer(api.service, limit, request)


@_route("GET", "/v1/status", Status)
def get_status(api: Api) -> dict[str, Any]:
    """Show what is down, drained or displaced, the benefit and its bound, the theorem's conditions and the switches."""
    return api.service.status()


@_route("GET", "/v1/events", EVENT_STREAM, query=parameters.EventsQuery, headers=parameters.EventsHeaders)
def stream_events(api: Api, after: int | None, last_event_id: int | None) -> Response:
    """Follow the changes as server-sent events. The stream does not end."""
    return api.streams.open(after if last_event_id is None else last_event_id)


@_route("GET", "/v1/history", History, query=parameters.HistoryQuery)
def get_history(api: Api, limit: int, before: int | None) -> dict[str, Any]:
    """List the latest events, oldest first."""
    return api.service.history(limit, before)


@_route(
    "GET",
    "/v1/history/{id}",
    History,
    {404: "No request with this id is active, or in the recent events."},
    query=parameters.HistoryQuery,
)
def get_request_history(api: Api, id: str, limit: int, before: int | None) -> dict[str, Any]:
    """List a request's latest events, oldest first, also after it has left."""
    return api.service.history(limit, before, id)


@_route("GET", "/v1/token", TokenState)
def get_token(api: Api) -> dict[str, Any]:
    """Show the caller's name and role; for a tenant, its hosts and quotas too, and what it has of them."""
    token = CALLER.get() or Token("", "admin")
    answer = {"name": token.name or None, "role": token.role}
    if not token.quota:
        return answer
    _, own = api.service.entries()
    used = sum(charge(entry.request) for entry in own if entry.accepted or entry.borrowed)
    limits = token.quota._asdict() | {"hosts": sorted(token.quota.hosts)}
    return answer | limits | {"bandwidth": tidy(used / UNITS), "requests": len(own)}


@_route("PUT", "/v1/drains/links/{id}", Drain, _NO_LINK, query=parameters.GraceQuery)
def drain_link(api: Api, id: str, dry_run: bool, grace: float) -> dict[str, Any]:
    """Move requests off a link, and keep new ones away."""
    return api.service.drain("link", id, True, dry_run, grace)


@_route("DELETE", "/v1/drains/links/{id}", Drain, _NO_LINK, query=parameters.DrainQuery)
def undrain_link(api: Api, id: str, dry_run: bool) -> dict[str, Any]:
    """Give a drained link back, and retry those that wait."""
    return api.service.drain("link", id, False, dry_run)


@_route("PUT", "/v1/drains/nodes/{id}", Drain, _NO_NODE, query=parameters.GraceQuery)
def drain_node(api: Api, id: str, dry_run: bool, grace: float) -> dict[str, Any]:
    """Move requests off a server, switch or host, and keep new ones away."""
    return api.service.drain("node", id, True, dry_run, grace)


@_route("DELETE", "/v1/drains/nodes/{id}", Drain, _NO_NODE, query=parameters.DrainQuery)
def undrain_node(api: Api, id: str, dry_run: bool) -> dict[str, Any]:
    """Give a drained node back, and retry those that wait."""
    return api.service.drain("node", id, False, dry_run)


@_route("PUT", "/v1/drains/functions/{id}", Drain, _NO_INSTANCE, query=parameters.GraceQuery)
def drain_function(api: Api, id: str, dry_run: bool, grace: float) -> dict[str, Any]:
    """Move requests off one function on one server, as in ids@m1, and keep new ones away."""
    return api.service.drain("function", id, True, dry_run, grace)


@_route("DELETE", "/v1/drains/functions/{id}", Drain, _NO_INSTANCE, query=parameters.DrainQuery)
def undrain_function(api: Api, id: str, dry_run: bool) -> dict[str, Any]:
    """Give a drained function instance back, and retry those that wait."""
    return api.service.drain("function", id, False, dry_run)


@_route("POST", "/v1/rebalance", Rebalance, query=parameters.GraceQuery)
def rebalance(api: Api, dry_run: bool, grace: float) -> dict[str, Any]:
    """Move the accepted requests that would gain: off a last resort, or to a clearly cheaper or a shorter walk."""
    return api.service.rebalance(dry_run, grace)


@_route(
    "POST",
    "/v1/reload",
    Reload,
    {409: "The change would strand accepted requests.", 422: "A file or a parameter is wrong."},
    query=parameters.ReloadQuery,
)
def reload_topology(api: Api, force: bool, dry_run: bool) -> dict[str, Any]:
    """Read the topology file and the token file again."""
    return api.service.reload(force, dry_run)


@_route(
    "GET",
    "/healthz",
    Health,
    {503: "A thread has died, this controller does not lead, or a switch is not ready."},
    query=parameters.HealthQuery,
    public=True,
)
def get_health(api: Api, switches: bool) -> dict[str, Any] | Response:
    """Say whether the controller leads, its threads run, and every switch is connected and in step."""
    switching = api.service.switching
    if dead := api.runtime.dead_threads():
        problem = Problem(503, "threads", f"{some_of(dead)} died; read the log, and restart", threads=dead)
    elif api.service.leadership.refusal():  # its words may name the database, and anyone may ask here
        leader = api.service.leadership.leader
        cause = f"the leader is {leader}" if leader else "no leader is known; see /v1/status"
        problem = Problem(503, "role", f"this controller is a follower; {cause}", leader=leader)
    elif switches and not switching.ready():
        names = [switch["name"] for switch in switching.status()["switches"] if not switch["in_step"]]
        problem = Problem(503, "switches", f"waiting for {some_of(names) or 'all to be in step'}", switches=names)
    else:
        return {"ready": switching.ready()}
    # Returned, not raised: "not ready" answers the question, so it must not count as a refusal.
    return Response(problem.body(), problem.status, problem.headers)


@_route("GET", "/metrics", METRICS_TYPE)
def get_metrics(api: Api) -> Response:
    """Show the metrics for Prometheus."""
    return Response(api.metrics.render(), content_type=METRICS_TYPE)


@_route("GET", "/openapi.json", JSON)
def get_openapi(api: Api) -> dict[str, Any]:
    """Describe this API."""
    return api.openapi()
