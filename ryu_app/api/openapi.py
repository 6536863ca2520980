"""The OpenAPI document, generated from the operations and the models that check their input."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from ryu_app import __version__
from ryu_app.api.json_schemas import SchemaWriter
from ryu_app.api.operation import JSON, MERGE_PATCH, Operation
from ryu_app.api.problems import PROBLEM_TYPE
from ryu_app.api.responses.base import ProblemDocument
from ryu_app.api.tenant_routes import OPENINGS, open_to

_REF = "#/components/schemas/{model}"
_ANY_CALL = {
    401: "The token is missing or wrong.",
    403: "The call is outside the token's role, hosts or quotas; or with no token, from another origin or host name.",
    422: "A parameter or the body is wrong.",
    503: "The change could not be recorded, or this controller does not lead; or the server is full.",
}
_WITH_BODY = {400: "The body is not JSON.", 413: "The body is too large.", 415: "The content type is not JSON."}
_EXAMPLE = {"id": "web", "benefit": 50, "from": "h1", "to": "h2", "bandwidth": 10, "chain": "firewall (ids | dpi)"}
_EXAMPLES = {"RequestSchema": _EXAMPLE, "BatchSchema": {"requests": [_EXAMPLE]}, "PatchSchema": {"bandwidth": 5}}
_EXAMPLES["ApplySchema"] = _EXAMPLES["BatchSchema"]
_ETAG = {"ETag": {"description": "Of the request as it was asked, for If-Match.", "schema": {"type": "string"}}}


def describe(operations: Sequence[Operation], needs_token: bool, has_tenants: bool = False) -> dict[str, Any]:
    """Return the OpenAPI 3.1 document. With ``has_tenants``, an answer may also have the form that a tenant gets."""
    own = {name: opening.answer for name, opening in OPENINGS.items() if opening.answer and has_tenants}
    models: set[type[BaseModel]] = set(own.values())
    models |= {model for op in operations for model in (op.body, op.answer, ProblemDocument) if isinstance(model, type)}
    _, schemas = models_json_schema(
        [(model, "validation") for model in models], ref_template=_REF, schema_generator=SchemaWriter
    )
    paths: dict[str, dict[str, Any]] = {}
    for operation in operations:
        paths.setdefault(operation.path, {})[operation.method.lower()] = _operation(
            operation, own.get(operation.handler.__name__)
        )
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Pathfold",
            "version": __version__,
            "description": "Service chaining with routes and servers chosen together. Rates are in Mbit/s.",
            "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"},
        },
        "paths": paths,
        "components": {"schemas": schemas["$defs"], "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        "security": [{"token": []}] if needs_token else [],
    }


def _content(media_type: str, model: type[BaseModel]) -> dict[str, Any]:
    return {media_type: {"schema": {"$ref": _REF.format(model=SchemaWriter.name_of(model.__name__))}}}


def _untyped(media_type: str) -> dict[str, Any]:
    """Return the content of an answer that has no model. Without a schema, a generated client would discard it."""
    return {media_type: {"schema": {"type": "object" if media_type == JSON else "string"}}}


def _operation(operation: Operation, for_tenant: type[BaseModel] | None) -> dict[str, Any]:
    answer = operation.answer
    success = _untyped(answer.partition(";")[0]) if isinstance(answer, str) else _content(JSON, answer)
    if for_tenant:
        success[JSON]["schema"] = {"anyOf": [success[JSON]["schema"], _content(JSON, for_tenant)[JSON]["schema"]]}
    statuses = {200: "Done.", **_ANY_CALL, **(_WITH_BODY if operation.body else {}), **operation.statuses}
    described: dict[str, Any] = {
        "operationId": operation.handler.__name__,
        "summary": operation.handler.__doc__ or "",
        "parameters": list(_parameters(operation)),
        "responses": {
            str(status): {
                "description": statuses[status],
                "content": success if status < 400 else _content(PROBLEM_TYPE, ProblemDocument),
            }
            for status in sorted(statuses)
            if not (operation.public and status == 401)
        },
    }
    for status in statuses if operation.gives_etag else ():
        described["responses"][str(status)] |= {"headers": _ETAG} if status < 400 else {}
    if operation.body:
        content = _content(JSON, operation.body)
        content[JSON]["example"] = _EXAMPLES[operation.body.__name__]
        if operation.method == "PATCH":
            content[MERGE_PATCH] = content[JSON]
        described["requestBody"] = {"required": True, "content": content}
    if operation.public:
        described["security"] = []
    else:
        described["x-roles"] = list(open_to(operation))
    return described


def _parameters(operation: Operation) -> Iterator[dict[str, Any]]:
    if "{id}" in operation.path:
        schema = {"type": "string", "minLength": 1}
        yield {"name": "id", "in": "path", "required": True, "description": "Percent-encoded.", "schema": schema}
    for place, model in (("query", operation.query), ("header", operation.headers)):
        whole = model.model_json_schema(schema_generator=SchemaWriter) if model else {}
        for name, schema in whole.get("properties", {}).items():
            parameter = {"name": name, "in": place, "description": schema.pop("description")}
            required = {"required": True} if name in whole.get("required", ()) else {}
            forms = [each for each in schema.get("anyOf", [schema]) if each != {"type": "null"}]
            yield parameter | required | {"schema": schema | {"anyOf": forms} if forms[1:] else forms[0]}
