"""Requests' documents as people write them: in an exported file, and in a diff."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from ryu_app.model.match import PROTOCOL_NAMES

_NAME_LISTS = ("from", "to", "at", "avoid", "via", "fail_open")
_FIRST = ("id", "tenant", "description")
_WORD = re.compile(r"[\w./@-]+")


def as_written(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return a document from the controller in its shortest spelling, which means the same.

    >>> as_written({"from": ["h1"], "match": {"protocol": 6, "dst_port": [80, 80]}, "id": "web"})
    {'id': 'web', 'from': 'h1', 'match': {'protocol': 'tcp', 'dst_port': 80}}
    """
    keys = dict.fromkeys([*(key for key in _FIRST if key in document), *document])
    return {key: _short_value(key, document[key]) for key in keys}


def _short_value(key: str, value: Any) -> Any:
    if value is None:
        return None
    if key == "match":
        return as_written(value)
    if key == "graph":
        vertices = {name: as_written(vertex) for name, vertex in value["vertices"].items()}
        return {"vertices": vertices, "edges": list(map(as_written, value["edges"]))}
    if key == "protocol":
        return (
            [_short_value(key, each) for each in value] if isinstance(value, list) else PROTOCOL_NAMES.get(value, value)
        )
    if key in ("src_port", "dst_port") and isinstance(value, list):
        low, high = value
        return low if low == high else f"{low}-{high}"
    if key in _NAME_LISTS and isinstance(value, list) and len(value) == 1 and _WORD.fullmatch(value[0]):
        return value[0]
    return value


def one_line(value: Any) -> str:
    """Return a value as YAML's flow style has it.

    >>> one_line({"chain": "firewall ids", "from": ["h1", "h3"], "protect": True})
    '{chain: "firewall ids", from: [h1, h3], protect: true}'
    """
    if isinstance(value, dict):
        return f"{{{', '.join(f'{one_line(key)}: {one_line(each)}' for key, each in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(one_line, value))}]"
    return value if isinstance(value, str) and _WORD.fullmatch(value) else json.dumps(value, ensure_ascii=False)


def changed_values(before: Mapping[str, Any], after: Mapping[str, Any], above: str = "") -> Iterator[str]:
    """Yield a line for each value that differs between two mappings. Nested keys are joined by dots.

    >>> list(changed_values({"match": {"protocol": "tcp", "dst_port": 80}}, {"match": {"protocol": "tcp"}, "ttl": 5}))
    ['match.dst_port: 80 -> (not set)', 'ttl: (not set) -> 5']
    """
    for key in {**before, **after}:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from changed_values(old, new, f"{above}{key}.")
        elif old != new:
            old, new = ("(not set)" if each is None else one_line(each) for each in (old, new))
            yield f"{above}{key}: {old} -> {new}"
