"""The calls that are open to tenants, and so the roles of every call. Any other is a 403 for a tenant.

Three things stand between a tenant and another's requests. An id in a path is looked up under the tenant's name. The
service finds only the caller's own requests. And whatever a handler returns or raises is copied into the models of
tenant_answers.py, or put in other words, before it leaves.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import quote

from flask import Response

from ryu_app.admission.state.entry import Reason
from ryu_app.api import routes
from ryu_app.api import tenant_answers as answers
from ryu_app.api.explanation import hosts_of
from ryu_app.api.operation import Api, Operation, json_response
from ryu_app.api.parameters import ExplainQuery
from ryu_app.api.problems import Problem
from ryu_app.api.tenant_answers import TenantAnswer, full_id, own_ids
from ryu_app.api.tenant_reasons import reason_for_tenant
from ryu_app.api.tenant_usage import TenantTraffic
from ryu_app.model.documents import stated, without
from ryu_app.model.errors import InputError, LimitError, show, unknown
from ryu_app.model.network import Network
from ryu_app.service.access.caller import CALLER, calling_tenant
from ryu_app.service.exceptions import (
    ConflictError,
    ForbiddenError,
    NotFoundError,
    NotLeaderError,
    NotServableError,
    StaleError,
    UnavailableError,
    UncertainError,
)

_OWN_FAULTS = (
    InputError,
    LimitError,
    ForbiddenError,
    StaleError,
)  # exactly these: they speak of the call, never of the state
_UNAVAILABLE: dict[type, str] = {
    NotLeaderError: "this controller does not lead; send changes to the leader",
    UncertainError: "the change may or may not have been made; read the state to see",
}
# The keys of the status that do not depend on requests. Any other must be worked out from the tenant's own.
_SAME_FOR_ALL = ("policy", "lend", "time", "role", "leader", "ready", "switches")
_BUSY = (429, 503)
_REFUSED = "the call was refused; ask the operator"


class _Opening(NamedTuple):
    """How a call is answered for a tenant: the model, and a handler if the usual one will not do.

    Without a model, the handler's answer is sent as it is.
    """

    answer: type[TenantAnswer] | None
    handler: Callable[..., Any] | None = None


def _hosts() -> frozenset[str]:
    caller = CALLER.get()
    return caller.quota.hosts if caller and caller.quota else frozenset()


def _owned(document: Any) -> Any:
    """Return a request's document with the caller as its tenant, unless it names one. The service refuses another."""
    if not isinstance(document, dict) or stated(document, "tenant") is not None:
        return document
    return without(document, "tenant") | {"tenant": calling_tenant()}


def _with_own_request(handler: Callable[..., Any], api: Api, body: Any, **arguments: Any) -> Any:
    return handler(api, body=_owned(body), **arguments)


def _with_own_list(handler: Callable[..., Any], api: Api, body: Any, **arguments: Any) -> Any:
    if isinstance(body, dict):
        body = {key: list(map(_owned, value)) if isinstance(value, list) else value for key, value in body.items()}
    return handler(api, body=body, **arguments)


def _list_requests(api: Api, state: str | None, limit: int, cursor: int | None) -> dict[str, Any]:
    page = api.service.requests(state, limit, api.shares.place_of(cursor) if cursor else 0)
    return page | {"next": page["next"] and str(api.shares.cursor_for(int(page["next"])))}


def _get_network(api: Api) -> dict[str, Any]:
    network = routes.get_network(api)
    foreign = {node["id"] for node in network["nodes"] if node["kind"] == "host"} - _hosts()
    return network | {
        "nodes": [node for node in network["nodes"] if node["id"] not in foreign],
        "links": [link for link in network["links"] if foreign.isdisjoint(link["ends"])],
    }


def _get_status(api: Api) -> dict[str, Any]:
    whole, network = routes.get_status(api), api.service.network
    seen = {
        "cabling": [each for each in whole["cabling"] if _may_see(network, each.get("link"), each.get("node"))],
        "standby_links": [link for link in whole["standby_links"] if _may_see(network, link, None)],
    }
    hidden = set(network.hosts) - _hosts()
    hidden |= {link.id for link in network.links.values() if not hidden.isdisjoint(link.ends)}
    seen |= {key: [name for name in whole[key] if name not in hidden] for key in ("down", "drained")}
    return {key: whole[key] for key in _SAME_FOR_ALL} | seen | api.service.tenant_totals()


def _may_see(network: Network, link: str | None, node: str | None) -> bool:
    """Return whether a link or node is in the calling tenant's view of the network."""
    names = network.links[link].ends if link and link in network.links else [node or ""]
    return all(name in network.nodes and (network.nodes[name].kind != "host" or name in _hosts()) for name in names)


def _explain_packet(api: Api, **query: Any) -> dict[str, Any]:
    ends = hosts_of(api.service.network, ExplainQuery.model_construct(**query))
    for field, hosts in zip(("source", "destination"), ends, strict=True):
        if not _hosts().issuperset(hosts):
            raise ForbiddenError(field, f"{show(query[field])} is not among the tenant's hosts")
    found = routes.explain_packet(api, **query)
    summary = "none of the tenant's requests matches it"
    if state := found["request"]:
        subject = f"it matches {'the replies of ' * found['reply']}request {answers.own_id(state['id'])}"
        why = f"waits: {reason_for_tenant(state['reason'])['message']}" if state.get("reason") else "is accepted"
        why = "is on standby, and has a loan" if state.get("borrowed") else why
        summary = f"{subject}, which {'drops it, and ' * (found['verdict'] == 'dropped')}{why}"
    return found | {"summary": summary, "notes": []}


OPENINGS = {
    "submit_request": _Opening(answers.TenantState, partial(_with_own_request, routes.submit_request)),
    "submit_batch": _Opening(answers.TenantStates, partial(_with_own_list, routes.submit_batch)),
    "put_request": _Opening(answers.TenantReplaced, partial(_with_own_request, routes.put_request)),
    "apply_requests": _Opening(answers.TenantApplied, partial(_with_own_list, routes.apply_requests)),
    "export_requests": _Opening(answers.TenantExport),
    "list_requests": _Opening(answers.TenantPage, _list_requests),
    "get_request": _Opening(answers.TenantDetail),
    "update_request": _Opening(answers.TenantUpdated),
    "end_request": _Opening(answers.TenantDeparture),
    "list_standby": _Opening(answers.TenantStandby),
    "trace_request": _Opening(answers.TenantTrace),
    "explain_packet": _Opening(answers.TenantExplanation, _explain_packet),
    "get_network": _Opening(answers.TenantNetwork, _get_network),
    "get_usage": _Opening(TenantTraffic),
    "get_status": _Opening(answers.TenantStatus, _get_status),
    "get_history": _Opening(answers.TenantHistory),
    "get_request_history": _Opening(answers.TenantHistory),
    "get_token": _Opening(answers.TenantToken),
    "stream_events": _Opening(None),  # streams.py copies each event
    "get_openapi": _Opening(None),
}


def open_to(operation: Operation) -> dict[str, Operation]:
    """Return the roles that may call an operation, each with the form that it has for them. Viewers may only GET."""
    roles = dict.fromkeys(("admin", "viewer") if operation.method == "GET" else ("admin",), operation)
    if opening := OPENINGS.get(operation.handler.__name__):
        handler = partial(_answer, opening.answer, opening.handler or operation.handler)
        roles["tenant"] = replace(operation, handler=handler)
    return roles


def _answer(model: type[TenantAnswer] | None, handler: Callable[..., Any], api: Api, **arguments: Any) -> Any:
    asked = arguments.get("id", "")
    try:
        result = handler(api, **arguments | ({"id": full_id(asked)} if asked else {}))
    except (InputError, UnavailableError, Problem) as error:
        raise _refusal(api, error, asked) from None
    if not model:
        return result
    if not isinstance(result, Response):
        return model.copy_of(result)
    document = model.copy_of(json.loads(result.get_data()))
    response = json_response(document, result.status_code)
    if "ETag" in result.headers:
        response.headers["ETag"] = result.headers["ETag"]
    for name in ("Location", "Content-Location"):
        if name in result.headers:
            response.headers[name] = f"/v1/requests/{quote(document['id'], safe='')}"
    return response


def _refusal(api: Api, error: InputError | UnavailableError | Problem, asked: str) -> Exception:
    """Return a refusal as a tenant may hear it. One of a kind that is not known here keeps only its status."""
    if type(error) in _OWN_FAULTS:
        return error
    if isinstance(error, UnavailableError):
        return type(error)(_UNAVAILABLE.get(type(error), "the controller cannot make changes now; try again later"))
    if isinstance(error, NotServableError):
        return NotServableError(
            Reason(**reason_for_tenant(error.reason._asdict())), error.field, own_ids(error.requests)
        )
    if isinstance(error, NotFoundError):
        return NotFoundError("id", unknown("request", asked, own_ids([e.id for e in api.service.entries()[1]])))
    if isinstance(error, ConflictError):
        return _conflict(error, asked)
    status = (error if isinstance(error, Problem) else Problem.of(error)).status
    return Problem(status, "", "the controller is too busy for it; try again later" if status in _BUSY else _REFUSED)


def _conflict(error: ConflictError, asked: str) -> ConflictError:
    own = own_ids(error.requests)
    cause = _REFUSED
    if own and error.field.endswith(("match", "stateful", "split")):  # these speak only of that one request
        cause = error.cause.replace(show(full_id(own[0])), show(own[0]))
    elif own and error.field.endswith("id"):
        fault = "is on standby, so it has no walk" if asked else "is active with another body; change it with PATCH"
        cause = f"{show(own[0])} {fault}"
    return ConflictError(error.field, cause, own)
