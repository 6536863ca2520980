"""The REST API, its events and metrics, and the dashboard's files.

What the calls are:
    routes                   each call's handler
    operation                how a call is described, and its input checked
    parameters, responses    the models of what goes in and out
    problems                 refusals, as problem documents
    openapi, json_schemas    the OpenAPI document; JSON Schemas of the file formats
    metrics, streams         Prometheus metrics; server-sent events
How they are served: ``app`` is the WSGI application, ``access`` says who may call, and ``server`` speaks HTTP.
"""

from __future__ import annotations

import os
from collections.abc import Iterable

from ryu_app.api.access import Access
from ryu_app.api.app import create_app, render_refusal
from ryu_app.model.errors import InputError
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.webserver import Server, resolve, tls_context

__all__ = ["create_app", "start_api"]


def start_api(
    service: Service,
    *,
    host: str,
    port: int,
    token: str | None = None,
    tls_cert: str | os.PathLike[str] | None = None,
    tls_key: str | os.PathLike[str] | None = None,
    allowed_hosts: Iterable[str] = (),
    runtime: Runtime | None = None,
) -> Server:
    """Serve the API in the background until the result's ``close()``. Port 0 takes any free port.

    Raises InputError if it cannot listen, or would listen beyond loopback without a token.
    """
    runtime = runtime or Runtime()
    address = resolve(host)
    if not token and not address.is_loopback:
        raise InputError(
            "token", f"is required to listen on {address}, beyond loopback; set PATHFOLD_TOKEN, or listen on 127.0.0.1"
        )
    app = create_app(service, Access(token, [host, *allowed_hosts]), runtime)
    return Server(app, str(address), port, tls_context(tls_cert, tls_key), runtime, render_refusal)
