"""Turns the rows of format 1, which had lists where format 2 has names, into rows of format 2."""

from __future__ import annotations

from ryu_app.store.base import Contents, dumps, loads


def upgraded(old: Contents) -> Contents:
    """Return the same state in format 2. Documents, the network and events are alike in both."""
    settings = dict(old.settings)
    if "outages" in settings:
        down, drained = ([{"kind": kind, "name": name} for kind, name in parts] for parts in loads(settings["outages"]))
        settings["outages"] = dumps({"down": down, "drained": drained})
    return Contents(settings, [(seq, document, _standing(text)) for seq, document, text in old.requests], old.events)


def _standing(text: str) -> str:
    old = loads(text)
    new = {key: old[key] for key in ("realization", "displaced") if old.get(key)}
    if old.get("lease"):
        new["allocation"] = dict(zip(("tag", "priority", "meters"), old["lease"], strict=True))
    if old.get("held"):
        new["held"] = dict(zip(("code", "message"), old["held"], strict=True))
    return dumps(new)
