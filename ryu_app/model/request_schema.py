"""A request's keys and the form of each value. Names are checked against the network in request.py."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from ryu_app.model import fields
from ryu_app.model.chain import WORD
from ryu_app.model.errors import LimitError, show
from ryu_app.model.fields import Delay, Flag, Name, Names, Positive, Rate, Schema, keyword
from ryu_app.model.limits import (
    MAX_CHAIN_LENGTH,
    MAX_DESCRIPTION_LENGTH,
    MAX_PR_EDGES,
    MAX_PR_VERTICES,
    MAX_TTL,
    MIN_TTL,
)
from ryu_app.model.match_schema import MatchSchema


class VertexSchema(Schema):
    """The source, the sink or an action."""

    at: Names | None = Field(default=None, description="The hosts of the source or sink; the servers of an action.")
    function: Name | None = None
    demand: Rate | None = Field(default=None, description="Processing demand. Default: the largest entering demand.")


class EdgeSchema(Schema):
    """Traffic from one vertex to another."""

    tail: Name = Field(alias="from")
    head: Name = Field(alias="to")
    demand: Rate
    via: Names | None = Field(default=None, description="The links it may use. Default: all.")
    avoid: Names = Field(default=(), description="Links it may not use.")


class GraphSchema(Schema):
    """The paper's pr-graph."""

    vertices: Annotated[
        dict[str, VertexSchema],
        Field(max_length=MAX_PR_VERTICES),
        BeforeValidator(lambda value: fields.name_keys(value, MAX_PR_VERTICES)),
    ]
    edges: list[EdgeSchema] = Field(max_length=MAX_PR_EDGES, fail_fast=True)


def _chain(value: Any, info: ValidationInfo) -> str | tuple[str, ...]:
    def spaced(word: re.Match[str]) -> str:
        return fields.COMMA.sub(" ", word[0]) if fields.is_list_of_names(word[0], info) else word[0]

    if isinstance(value, str):
        text = value.strip()
        if len(text) <= MAX_CHAIN_LENGTH and fields.COMMA.search(text):
            return WORD.sub(spaced, text).rstrip() or text  # commas alone must not pass for no chain
        return text
    if not isinstance(value, list | tuple):
        raise ValueError(f"must be an expression or a list of function names, not {show(value)}")
    return fields.name_list(value)


def _load(value: Any) -> float | dict[str, float]:
    if not isinstance(value, Mapping):
        return fields.rate(value)
    loads = {}
    for function, load in fields.name_keys(value).items():
        try:
            loads[function] = fields.rate(load)
        except ValueError as error:
            raise ValueError(f"for {show(function)}, {error}") from None
    return loads


def _request_id(value: str) -> str:
    if value in (".", ".."):
        raise ValueError(f"{value!r} cannot stand in a URL")
    return value


def _description(value: Any) -> str:
    if type(value) is int:  # a ticket's number in JSON, which YAML would give as text
        return fields.name(value)
    if not isinstance(value, str):
        raise ValueError(f"must be text, not {show(value)}; put it in quotes")
    if len(value) > MAX_DESCRIPTION_LENGTH:
        raise LimitError("", f"has {len(value):,} characters, more than {MAX_DESCRIPTION_LENGTH:,}")
    if found := re.search("[\ud800-\udfff]", value):
        raise ValueError(f"holds {show(found[0])}, which is no character; send the text as UTF-8")
    return value


_Description = Annotated[
    str, PlainValidator(_description), WithJsonSchema({"type": "string", "maxLength": MAX_DESCRIPTION_LENGTH})
]


def _tenant_name(value: str) -> str:
    if "/" in value:
        raise ValueError(f"{show(value)} holds a '/', which stands between a tenant's name and its requests' ids")
    return value


TenantName = Annotated[Name, AfterValidator(_tenant_name)]


def parse_ttl(value: Any) -> float:
    """Return seconds from a number or from text with a unit. Raises ValueError.

    >>> parse_ttl("5 min"), parse_ttl("1.5h"), parse_ttl(30)
    (300, 5400, 30)
    """
    if not MIN_TTL <= (seconds := fields.duration(value)) <= MAX_TTL:
        raise ValueError(f"must be from {MIN_TTL} to {MAX_TTL:,} seconds, not {seconds:g}; without it, a request stays")
    return fields.tidy(round(seconds, 3))


Lifetime = Annotated[
    float, PlainValidator(parse_ttl), WithJsonSchema(fields.RATE_SCHEMA | {"minimum": MIN_TTL, "maximum": MAX_TTL})
]


class RequestSchema(Schema):
    """A request: either from, to and bandwidth (with chain, load and avoid), or a graph, or a drop."""

    id: Annotated[Name, AfterValidator(_request_id)] | None = Field(default=None, description="Default: generated.")
    description: _Description | None = Field(default=None, description="Free text, shown wherever the request is.")
    benefit: Positive | None = Field(
        default=None, description="What serving it is worth. Without one, it is accepted whenever it fits."
    )
    sources: Names | None = Field(default=None, alias="from", description="The source host, or candidates.")
    sinks: Names | None = Field(default=None, alias="to", description="The sink host, or candidates.")
    bandwidth: Rate | None = Field(default=None, description="Mbit/s, or text with a unit.")
    reply_bandwidth: Rate | None = Field(
        default=None, description="What is reserved for replies. bandwidth then covers the forward direction alone."
    )
    chain: (
        Annotated[
            str | tuple[str, ...],
            PlainValidator(
                _chain, json_schema_input_type=Annotated[str, Field(max_length=MAX_CHAIN_LENGTH)] | list[Name]
            ),
        ]
        | None
    ) = Field(default=None, description="A regular expression over function names, or a list.")
    load: (
        Annotated[float | dict[str, float], PlainValidator(_load, json_schema_input_type=Rate | dict[str, Rate])] | None
    ) = Field(default=None, description="Each function's processing demand. Default: the bandwidth.")
    avoid: Names | None = Field(default=None, description="Ids of links not to use.")
    graph: GraphSchema | None = None
    match: MatchSchema | None = None
    symmetric: Flag = Field(default=True, description="Carry replies back through the same functions.")
    borrow: Flag = Field(default=True, description="Take a loan while on standby, where the topology lends.")
    protect: Flag = Field(default=False, description="Reserve a backup that the switches change to by themselves.")
    max_delay: Delay | None = Field(default=None, description="The most ms from source to sink, or text with a unit.")
    tenant: TenantName | None = Field(default=None, description="Its owner. To others, its id is then TENANT/ID.")
    fail_open: Names = Field(default=(), description="Functions to skip while no instance of them is up.")
    ttl: Lifetime | None = Field(default=None, description="Seconds, or text with a unit, until it departs by itself.")
    action: Annotated[Literal["carry", "drop"], keyword("action", "carry", "drop")] = Field(
        default="carry", description="drop: what it matches is dropped. It then takes no bandwidth or chain."
    )
    while_waiting: Annotated[Literal["pass", "drop"], keyword("while_waiting", "pass", "drop")] = Field(
        default="pass", description="drop: until it is served, its packets go to no wider request, nor on as unmatched."
    )
    stateful: Flag = Field(default=False, description="Only packets of connections that the source opened come back.")
    split: Annotated[int, PlainValidator(fields.whole(1, 16)), WithJsonSchema(fields.integer_schema(1, 16))] = Field(
        default=1, description="Carry it in so many equal shares, each with its own realization."
    )
