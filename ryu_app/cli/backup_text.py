"""A protected request's backup, as lines for people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ryu_app.cli.text import Cell, figure, table


def backup_lines(state: Mapping[str, Any]) -> list[str]:
    """Describe what protects an accepted request, and what does not. One that did not ask for protection has none."""
    backup, lacking, lines = state.get("backup"), state.get("unprotected"), []
    if lacking:
        lines.append(f"NOT PROTECTED on {', '.join(lacking['links'])}: {lacking['reason']['message']}")
    if backup and backup["detours"]:
        rows: list[list[Cell]] = [
            [", ".join(each["protects"]), " > ".join(each["nodes"]), ", ".join(each["links"])]
            for each in backup["detours"]
        ]
        lines += [f"backup (price {figure(backup['weight'])}):", *table(rows, ["IF CUT", "DETOUR", "LINKS"])]
    elif backup:
        lines.append("backup: none is needed, since it crosses no link between switches")
    return [f"  {line}" for line in lines]


def protection_mark(state: Mapping[str, Any]) -> str:
    """Return what a list says of an accepted request's protection."""
    return {True: " (protected)", False: " (NOT PROTECTED)", None: ""}[state.get("protected")]
