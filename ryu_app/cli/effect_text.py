"""The effects of a drain or a reload in words."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

# What happened, and what would happen. The gravest come first.
_LOSSES = {
    "displaced": ("lost service", "would lose service"),
    "recalled": ("lost a loan", "would lose a loan"),
    "share_lost": ("lost a share", "would lose a share"),
    "disconnected": (
        "lost open connections, at a stateful function",
        "would lose open connections, at a stateful function",
    ),
    "stays": (
        "staying until the grace ends, since no new walk fits beside the old",
        "would stay until the grace ends, since no new walk fits beside the old",
    ),
    "skips": ("skipping a function", "would skip a function"),
    "unprotected": ("left without full protection", "would be left without full protection"),
    "untapped": ("left with a tap missing", "would be left with a tap missing"),
}
_HARMLESS = {
    "tapped": ("got a missing tap back", "would get a missing tap back"),
    "protected": ("got new detours", "would get new detours"),
    "unskipped": ("got a skipped function back", "would get a skipped function back"),
    "share_restored": ("got a lost share back", "would get a lost share back"),
    "closing": ("open connections stay on the old walk", "open connections would stay on the old walk"),
    "moved": ("served on a new walk", "would be served on a new walk"),
    "accepted": ("accepted from standby", "would be accepted from standby"),
}


def grouped(effects: Iterable[Mapping[str, str]], dry_run: bool = False) -> list[tuple[str, list[str], bool]]:
    """Return each effect's words, its requests, and whether it is a loss. One from a later version counts as one."""
    words = _LOSSES | _HARMLESS
    ids: dict[str, list[str]] = {effect: [] for effect in words}
    for each in effects:
        ids.setdefault(each["effect"], []).append(each["id"])
    return [(words[e][dry_run] if e in words else e, ids[e], e not in _HARMLESS) for e in ids if ids[e]]
