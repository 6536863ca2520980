"""Who is calling, and so what the call may see and ask for.

The API sets the caller for the length of a call, and the writer runs each job in its caller's context. So an operation
needs no argument for it, and one that finds requests through ``State.seen`` can never reach another tenant's.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ryu_app.admission.state.book import Book
from ryu_app.admission.state.quotas import Quota
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.request import Request
from ryu_app.service.access.token_file import Token
from ryu_app.service.exceptions import ForbiddenError

# Quotas count a request once, however often it passes a link and however many rules it needs. These bound both.
MAX_TENANT_STAGES = 16
MAX_TENANT_PR_EDGES = 256
MAX_TENANT_PORT_BLOCKS = 256

CALLER: ContextVar[Token | None] = ContextVar("caller", default=None)


@contextmanager
def called_by(token: Token | None) -> Iterator[None]:
    """Make the calls within as the holder of a token."""
    before = CALLER.set(token)
    try:
        yield
    finally:
        CALLER.reset(before)


def calling_tenant() -> str | None:
    """Return the caller's name, if it is a tenant."""
    caller = CALLER.get()
    return caller.tenant if caller else None


def id_for_caller(request_id: str) -> str:
    """Return a request's id as the caller knows it: a tenant's own go without its name."""
    tenant = calling_tenant()
    return request_id.removeprefix(f"{tenant}/") if tenant else request_id


def signature() -> dict[str, str]:
    """Return the key by which an event says who asked; nothing if the controller acts by itself, or has no tokens."""
    caller = CALLER.get()
    return {"by": caller.name} if caller else {}


def check_tenant(request: Request, prefix: str = "", in_force: bool = True) -> None:
    """Raise ForbiddenError if the caller is a tenant, and the request is not its own."""
    if (caller := calling_tenant()) and not (caller == request.tenant and in_force):
        raise ForbiddenError(f"{prefix}tenant", f"this token may only ask for {show(caller)}, while it is in force")


def check_allowed(book: Book, request: Request, prefix: str = "", more: int = 0) -> None:
    """Raise ForbiddenError unless a request, new or changed, is one that its tenant may have, whoever sends it.

    By then the tenant will have ``more`` requests than the book has.
    """
    limits, tenant = book.quotas.limits(), request.tenant
    if limits is None:
        return
    check_tenant(request, prefix, in_force=tenant in limits)
    active = book.entries.get(request.id)
    if active and active.request.document == request.document:  # a repeat, or a renewal
        return
    if not tenant:
        owner, slash, rest = request.id.partition("/")
        if not active and slash and owner in limits:
            cure = f"to ask on its behalf, give 'tenant' as {show(owner)} and 'id' as {show(rest)}"
            raise InputError(f"{prefix}id", f"ids that start with {show(owner + slash)} are that tenant's; {cure}")
        return
    if tenant not in limits:
        raise InputError(f"{prefix}tenant", unknown("tenant", tenant, limits))
    quota = limits[tenant]
    for field, fault in _faults(quota, request):
        if fault:
            raise ForbiddenError(prefix + field, fault)
    if not active and len(book.quotas.account(tenant).entries) + more >= quota.max_requests:
        cause = f"the tenant may have no more than its max_requests of {quota.max_requests:,}; end one first"
        raise ForbiddenError(f"{prefix}request", cause)


def _faults(quota: Quota, request: Request) -> Iterator[tuple[str, str | None]]:
    """Yield each field that a tenant is limited in, with what is wrong with it."""
    # The hosts as stated: a match's addresses may choose among them now, and choose another after a reload.
    stated, graph = json.loads(request.document), request.graph
    for key, vertex in (("from", graph.vertices[0]), ("to", graph.vertices[-1])):
        if key in stated:
            yield key, quota.foreign_host(tuple(stated[key]))
        else:
            hosts = stated["graph"]["vertices"][vertex.name]["at"]
            yield f"graph.vertices.{vertex.name}.at", quota.foreign_host(tuple(hosts))
    yield "benefit", quota.too_dense(request)
    shape, combinations = "chain" if "from" in stated else "graph", request.match.combinations
    blocks = combinations * math.prod(request.match.block_counts)
    counted = "blocks of ports" if combinations == 1 else "combinations of protocol, addresses and blocks of ports"
    for field, count, most, what in (
        (shape, graph.unrolled.longest, MAX_TENANT_STAGES, "stages"),
        (shape, len(graph.unrolled.layers), MAX_TENANT_PR_EDGES, "edges, once its cycles are unrolled"),
        ("match", blocks, MAX_TENANT_PORT_BLOCKS, f"{counted}, each a rule"),
    ):
        yield field, f"has {count:,} {what}, and a tenant's may have {most}" if count > most else None
