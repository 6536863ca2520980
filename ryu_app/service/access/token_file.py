"""The token file: who may call, and in which role. It holds the hashes of tokens, never the tokens."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, PlainValidator, WithJsonSchema

from ryu_app.admission.state.quotas import DEFAULT_MAX_REQUESTS, Quota
from ryu_app.model import fields
from ryu_app.model.documents import read_document
from ryu_app.model.empty_keys import as_lines, empty_keys
from ryu_app.model.errors import InputError, reading, show
from ryu_app.model.fields import Names, Positive, Rate, Schema, keyword
from ryu_app.model.limits import MAX_NAMES
from ryu_app.model.name_resolver import resolver_for
from ryu_app.model.network import Network
from ryu_app.model.request_schema import TenantName

ROLES = ("admin", "viewer", "tenant")
_QUOTA_KEYS = ("hosts", "max_bandwidth", "max_density", "max_requests")


class Token(NamedTuple):
    """Whoever holds one token. Only a tenant has a ``quota``, and only a token from the file a ``sha256``."""

    name: str
    role: str
    quota: Quota | None = None
    sha256: str = ""

    @property
    def tenant(self) -> str | None:
        """Its name, if it is a tenant."""
        return self.name if self.role == "tenant" else None


class Tokens(dict[str, Token]):
    """The tokens of a file, by hash. ``warnings`` has a line for each likely slip in the file."""

    warnings: Sequence[str] = ()


def digest(secret: str) -> str:
    """Return the hash of a token, as the file has it."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _sha256(value: Any) -> str:
    # The value is never quoted: it may be the token itself, pasted by mistake.
    text = value.strip().lower() if isinstance(value, str) else ""
    if not re.fullmatch("[0-9a-f]{64}", text):
        raise ValueError("must be the token's SHA-256 hash, as 64 hexadecimal digits; 'pathfold token' makes both")
    if text in (digest(""), digest("\n")):
        raise ValueError("is the hash of an empty token; 'pathfold token' makes a real one")
    return text


_Sha256 = Annotated[str, PlainValidator(_sha256), WithJsonSchema({"type": "string", "pattern": "^[0-9a-fA-F]{64}$"})]
_Requests = Annotated[int, PlainValidator(fields.whole(0, 10**9)), WithJsonSchema(fields.integer_schema(0, 10**9))]


class TokenSchema(Schema):
    """One token. Only a tenant has hosts and quotas."""

    name: TenantName = Field(description="Who holds it. Events name it, and a tenant owns its requests by it.")
    role: Annotated[Literal["admin", "viewer", "tenant"], keyword("role", *ROLES)]
    sha256: _Sha256 = Field(description="The hash of the bearer token, in hexadecimal.")
    hosts: Names | None = Field(default=None, description="The hosts between which a tenant may ask.")
    max_bandwidth: Rate | None = Field(default=None, description="Mbit/s, over all its accepted requests.")
    max_density: Positive | None = Field(default=None, description="The most benefit for each Mbit/s of bandwidth.")
    max_requests: _Requests = Field(default=DEFAULT_MAX_REQUESTS, description="Accepted and waiting, together.")


class TokenFileSchema(Schema):
    """Who may call the controller."""

    tokens: list[TokenSchema] = Field(default=[], max_length=MAX_NAMES, fail_fast=True)


def parse_tokens(document: Any) -> Tokens:
    """Return the tokens of a file's document, by hash. Raises InputError naming the field."""
    tokens = Tokens()
    names: set[str] = set()
    for index, spec in enumerate(fields.validate(TokenFileSchema, document, "token file").tokens):
        with reading(f"tokens[{index}]"):
            if spec.name in names:
                raise InputError("name", f"{show(spec.name)} is given twice")
            if spec.sha256 in tokens:
                raise InputError("sha256", f"is that of {show(tokens[spec.sha256].name)} too; each needs its own")
            names.add(spec.name)
            tokens[spec.sha256] = Token(spec.name, spec.role, _quota(spec), spec.sha256)
    tokens.warnings = as_lines(empty_keys(document))
    return tokens


def _quota(spec: TokenSchema) -> Quota | None:
    if spec.role != "tenant":
        for key in _QUOTA_KEYS:
            if key in spec.model_fields_set:
                raise InputError(key, f"limits only a tenant, and the role is {spec.role}")
        return None
    if not spec.hosts:
        raise InputError("hosts", "is required for a tenant: list the hosts between which it may ask")
    return Quota(frozenset(spec.hosts), spec.max_bandwidth, spec.max_density, spec.max_requests)


def load_tokens(path: str) -> Tokens:
    """Return the tokens in a JSON or YAML file, by hash. Raises InputError naming the file and the field."""
    document = read_document(path)
    with reading(path):
        return parse_tokens(document)


def check_hosts(tokens: Mapping[str, Token], network: Network) -> None:
    """Raise InputError if a tenant has a host that the network lacks."""
    for index, token in enumerate(tokens.values()):
        if token.quota:
            resolver_for(network).nodes(tuple(sorted(token.quota.hosts)), "host", f"tokens[{index}]: hosts")
