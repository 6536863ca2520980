"""Changes to a request, written as JSON merge patches (RFC 7396) of its document."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ryu_app.model import fields
from ryu_app.model.errors import InputError, LimitError, show
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request

_SHORT_FORM = ("from", "to", "bandwidth", "chain", "load", "avoid")
_NAMING = ("from", "to", "chain", "avoid", "graph", "match", "fail_open")  # the keys that can name parts of the network
_BY_NAME = ("load", "graph.vertices")  # mappings whose keys are names. The others have fixed keys, in any letter case


def apply_patch(request: Request, patch: Any, network: Network) -> Request:
    """Return a request as a merge patch leaves it. Raises InputError naming the field.

    A patch that gives the other form whole replaces the present one. One that names nothing in the network works
    even if a reload has removed something that the request names.
    """
    document = json.loads(request.document)
    patch = _read_keys(patch, "")
    short = [key for key in _SHORT_FORM if patch.get(key) is not None]
    if patch.get("graph") is not None and "graph" not in document:
        document = {key: value for key, value in document.items() if key not in _SHORT_FORM}
    elif "graph" in document and "graph" not in patch and short:
        if not set(_SHORT_FORM[:3]) <= set(short):
            cure = "change 'graph', or give from, to and bandwidth to replace it"
            raise InputError(short[0], f"belongs to the short form, and this request is written as a graph; {cure}")
        del document["graph"]
    lenient = all(patch.get(key) is None for key in _NAMING)
    changed = parse_request(_merge(document, patch, ""), network, lenient=lenient)
    if (changed.id, changed.tenant) != (request.id, request.tenant):
        key = "id" if changed.tenant == request.tenant else "tenant"
        raise InputError(key, f"cannot change; end {show(document['id'])}, and submit another request")
    return replace(changed, expires_at=request.expires_at) if changed.ttl else changed


def sets_ttl(patch: Any) -> bool:
    """Return whether a patch starts the request's time again. Raises InputError if it is no patch."""
    return _read_keys(patch, "").get("ttl") is not None


def changed_keys(before: Request, after: Request) -> list[str]:
    """Return the keys in which two versions of a request differ. A renewal counts as a change of ``ttl``."""
    renewed = before.expires_at != after.expires_at
    if before.document == after.document:
        return ["ttl"] if renewed else []
    old, new = json.loads(before.document), json.loads(after.document)
    return [key for key in old | new if old.get(key) != new.get(key) or (key == "ttl" and renewed)]


def difference(before: Request, after: Request) -> dict[str, Any]:
    """Return the ``changed`` keys of two versions, with their values ``before`` and ``after``; None if absent."""
    changed, old, new = changed_keys(before, after), json.loads(before.document), json.loads(after.document)
    return {
        "changed": changed,
        "before": {key: old.get(key) for key in changed},
        "after": {key: new.get(key) for key in changed},
    }


def _read_keys(patch: Any, path: str) -> dict[str, Any]:
    """Return one mapping of a patch, with its keys spelt as a stored document has them."""
    if not isinstance(patch, Mapping):
        raise InputError("patch", f"must be a mapping of the keys to change, not {show(patch)}")
    read = {}
    try:
        for key, value in fields.name_keys(patch).items():
            if (word := key if path in _BY_NAME else key.lower()) in read:
                raise ValueError(f"duplicate key {show(word)}")
            read[word] = value
    except LimitError as error:
        raise LimitError(path or "patch", error.cause) from None
    except ValueError as error:
        raise InputError(path or "patch", str(error)) from None
    return read


def _merge(target: Any, patch: Any, path: str) -> Any:
    """Return ``target`` as a patch leaves it. A fixed key that is removed stays as null, so that a typo is refused."""
    nested = path in ("", "match", "graph", *_BY_NAME) or path == "graph.vertices.*"
    if not (nested and isinstance(patch, Mapping)):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for key, value in _read_keys(patch, path).items():
        if path in _BY_NAME and value is None:
            merged.pop(key, None)
        else:
            merged[key] = _merge(merged.get(key), value, f"{path}.{'*' if path in _BY_NAME else key}".lstrip("."))
    return merged
