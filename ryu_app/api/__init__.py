"""The REST API, its events and metrics, and the dashboard's files.

What the calls are:
    routes                   each call's handler
    operation                how a call is described, and its input checked
    parameters, responses    the models of what goes in and out
    explanation              what happens to a given packet, and why
    problems                 refusals, as problem documents
    openapi, json_schemas    the OpenAPI document; JSON Schemas of the file formats
    metrics, streams         Prometheus metrics; server-sent events
    usage, usage_metrics     measured traffic beside what is reserved; the same as metrics
What is open to tenants:
    tenant_routes            the calls
    tenant_answers           the keys and events; tenant_reasons has the words for reasons
    tenant_usage             the keys of measured traffic
    tenant_shares            how much of the API one may hold
How they are served: ``app`` is the WSGI application, ``access`` says who may call, and ``client_limits`` how much.
The package ``webserver`` speaks HTTP.
"""

from __future__ import annotations

import os
import ssl
from collections.abc import Iterable

from ryu_app.api.access import Access
from ryu_app.api.app import create_app, render_refusal
from ryu_app.model.errors import InputError
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.webserver import Server, listen, resolve, tls_context

__all__ = ["check_api", "create_app", "start_api"]

_File = str | os.PathLike[str] | None


def start_api(
    service: Service,
    *,
    host: str,
    port: int,
    token: str | None = None,
    tls_cert: _File = None,
    tls_key: _File = None,
    allowed_hosts: Iterable[str] = (),
    runtime: Runtime | None = None,
) -> Server:
    """Serve the API in the background until the result's ``close()``. Port 0 takes any free port.

    Raises InputError if it cannot listen, or would listen beyond loopback without a token.
    """
    runtime = runtime or Runtime()
    address, tls = _address_and_tls(host, token or service.keyring.path, tls_cert, tls_key)
    app = create_app(service, Access(token, [host, *allowed_hosts], service.keyring), runtime)
    return Server(app, address, port, tls, runtime, render_refusal)


def check_api(
    host: str, port: int, token: str | None, tls_cert: _File, tls_key: _File, tokens: str | None = None
) -> None:
    """Raise the InputError that ``start_api`` would, so that a start can be refused before it writes any state."""
    address, _ = _address_and_tls(host, token or tokens, tls_cert, tls_key)
    Access(token)
    listen(address, port).close()


def _address_and_tls(host: str, token: str | None, cert: _File, key: _File) -> tuple[str, ssl.SSLContext | None]:
    address = resolve(host)
    if not token and not address.is_loopback:
        cure = "set PATHFOLD_TOKEN or --tokens, or listen on 127.0.0.1"
        raise InputError("token", f"is required to listen on {address}, beyond loopback; {cure}")
    return str(address), tls_context(cert, key)
