"""Warnings for keys with no value, in any of the file formats.

Such a key counts as left out, so an unfinished ``protect:`` is false and an unfinished ``max_bandwidth:`` is no limit.
The document is read as written, with no schema, so a key that is added to a format is covered at once.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ryu_app.model.limits import MAX_NAME_LENGTH

Finding = tuple[str, str]  # a field's path, and what is said of it

_MEANINGS = {
    # In a request
    "id": "one is generated",
    "benefit": "the request is accepted at any price",
    "chain": "the traffic passes no function",
    "match": "all IP traffic between the hosts matches",
    "protocol": "every protocol matches",
    "src_port": "every port matches",
    "dst_port": "every port matches",
    "dscp": "every DSCP value matches",
    "ip_version": "both IP versions match",
    "src_ip": "every address of the source matches",
    "dst_ip": "every address of the sink matches",
    "avoid": "no link is avoided",
    "via": "every link may be used",
    "at": "any server with the function may be used",
    "load": "each function's load is the bandwidth",
    "symmetric": "replies are carried too",
    "borrow": "it may take a loan",
    "protect": "there is no backup",
    "max_delay": "any delay will do",
    "ttl": "the request never expires",
    "action": "the traffic is carried, not dropped",
    "while_waiting": "its packets are not dropped while it waits",
    # In a topology
    "functions": "the server does nothing",
    "vlan": "the host's frames have no tag",
    "routes": "no prefix lies behind the host",
    # In a token file
    "tokens": "the file lets nobody in",
    "max_bandwidth": "the tenant's bandwidth is unlimited",
    "max_density": "the tenant may state any benefit",
}


def is_empty(key: str) -> str:
    """Return what is said of a key with no value."""
    meaning = _MEANINGS.get(key.strip().lower(), f"{key.strip()} has its default")
    return f"is empty, so {meaning}; remove the key if that is meant"


def empty_keys(document: Any, path: str = "") -> Iterator[Finding]:
    """Yield a finding for each key with no value, at any depth. A function that has no settings is no such key.

    >>> [field for field, _ in empty_keys({"links": [{"delay": None}], "m1": {"functions": {"ids": None}}})]
    ['links[0].delay']
    """
    if isinstance(document, list):
        for index, item in enumerate(document):
            if isinstance(item, dict | list):
                yield from empty_keys(item, f"{path}[{index}]")
    elif isinstance(document, Mapping):
        for key, value in document.items():
            if value is None or isinstance(value, dict | list):
                word = str(key)[:MAX_NAME_LENGTH]
                field = f"{path}.{word}" if path else word
                if value is not None:
                    yield from empty_keys(value, field)
                elif not path.lower().rstrip().endswith(".functions"):
                    yield field, is_empty(word)


def as_lines(findings: Iterable[Finding]) -> list[str]:
    """Return findings as ``field: text``. Those that have the same text share a line."""
    fields: dict[str, dict[str, None]] = {}
    for field, text in findings:
        fields.setdefault(text, {})[field] = None
    lines = []
    for text, (first, *others) in fields.items():
        lines.append(f"{first} and {len(others)} more: {text}" if others else f"{first}: {text}")
    return lines
