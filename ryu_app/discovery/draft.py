"""A discovered topology, and its text: one line to a node or link, with the guesses as comments."""

from __future__ import annotations

import json
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

from ryu_app.model.errors import printable


@dataclass
class Part:
    """Nodes and links, as in a topology document, each with a remark that may be empty."""

    nodes: dict[str, tuple[dict[str, Any], str]] = field(default_factory=dict)
    links: list[tuple[dict[str, Any], str]] = field(default_factory=list)


@dataclass
class Draft:
    """``suggested`` is written commented out. ``notes`` say what was guessed or left out."""

    found: Part = field(default_factory=Part)
    suggested: Part = field(default_factory=Part)
    notes: list[str] = field(default_factory=list)

    def document(self) -> dict[str, Any]:
        """Return the topology document."""
        nodes = {name: node for name, (node, _) in self.found.nodes.items()}
        return {"nodes": nodes, "links": [link for link, _ in self.found.links]}

    def text(self) -> str:
        """Return the topology file, in YAML."""
        lines = ["# Written by pathfold discover. Capacities are Mbit/s."]
        for note in self.notes:
            lines += textwrap.wrap(printable(note), 118, initial_indent="# - ", subsequent_indent="#   ")
        parts = (("  ", self.found), ("  # ", self.suggested))
        lines.append("nodes:")
        for start, part in parts:
            lines += [_line(f"{start}{_flow(name)}: ", *entry) for name, entry in part.nodes.items()]
        lines.append("links:" if self.found.links else "links: []  # remove the brackets to add one")
        for start, part in parts:
            lines += [_line(f"{start}- ", *entry) for entry in part.links]
        return "\n".join(lines) + "\n"


def _line(start: str, value: Any, remark: str) -> str:
    return start + _flow(value) + (f"  # {printable(remark)}" if remark else "")


def _flow(value: Any) -> str:
    """Return a value on one line, with quotes wherever some YAML reader could take it for something else."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    plain = isinstance(value, str) and re.fullmatch(r"[A-Za-z][\w-]*|(\d+\.){3}\d+(/\d+)?", value, re.ASCII)
    if plain and value.lower() not in ("null", "true", "false", "yes", "no", "on", "off", "y", "n"):
        return str(value)
    return json.dumps(value)
