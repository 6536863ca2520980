"""What the command line says of the controller's faults, of probes, of switches' warnings, and of skipped functions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ryu_app.cli.text import count

_SHOWN = 20


def skipped_text(realization: Mapping[str, Any]) -> list[str]:
    """Return the words for what a realization skips; none if it skips nothing."""
    skipped = realization.get("skipped")
    return [f"skips {', '.join(skipped)}"] if skipped else []


def warning_rows(switches: Iterable[Mapping[str, Any]]) -> list[list[str]]:
    """Return the status's rows for the switches' warnings."""
    rows = [["Warning", f"{s['name']}: {each['message']}"] for s in switches for each in s.get("warnings", ())]
    return rows[:_SHOWN] + [["", f"and {len(rows) - _SHOWN:,} more"]] * (len(rows) > _SHOWN)


def caveat(status: Mapping[str, Any]) -> str:
    """Return what must be said after the count of ready switches, lest that read as if all were well."""
    warnings = sum(len(switch.get("warnings", ())) for switch in status["switches"])
    counts = {"warning": warnings, "cabling problem": len(status.get("cabling", ()))}
    found = [count(number, noun) for noun, number in counts.items() if number]
    return f", with {' and '.join(found)}" if found else ""


def controller_rows(status: Mapping[str, Any]) -> list[list[str]]:
    """Return the status's rows on what is wrong with the controller itself."""
    dead = ", ".join(status.get("dead_threads", ()))
    is_leaderless = status.get("role") == "follower" and not status.get("leader")
    texts = {
        "Threads": dead and f"{dead} died; read the log, and restart the controller",
        "Not recording": status.get("commit_error"),
        "Database": status.get("database_error"),
        "Leader": is_leaderless and "none is known, so no changes are made",
        "Reload": status.get("reload_error"),
        "Topology": status.get("topology_differs") and "this controller's file differs from the network in force",
    }
    return [[title, text] for title, text in texts.items() if text]


def problem_rows(status: Mapping[str, Any]) -> Iterator[list[str]]:
    """Yield the status's rows on why parts are down, and on who skips a function."""
    silent = [f"{name} has stopped passing probes" for name in status.get("silent", ())]
    held = [f"{p['name']} has flapped; {math.ceil(p['seconds'])} s more" for p in status.get("held_down", ())]
    skips = [f"{each['id']} {skipped_text(each)[0]}" for each in status.get("skipping_requests", ())]
    on_demand = status.get("on_demand", ())
    failed = [f"{each['name']}: {each['reason']}" for each in on_demand if each["reason"]]
    awaited = [each for each in on_demand if each["requests"] and each["state"] != "running" and not each["reason"]]
    starting = [f"{each['name']}; its requests are not installed until it is up" for each in awaited]
    for title, lines, total in (
        ("Launch failed", failed, len(failed)),
        ("Starting", starting, len(starting)),
        ("Silent", silent, len(silent)),
        ("Held down", held, len(held)),
        ("Failing open", skips, status.get("skipping", 0)),
    ):
        lines = lines[:_SHOWN]
        lines += [f"and {total - len(lines):,} more"] if total > len(lines) else []
        yield from ([title if index == 0 else "", line] for index, line in enumerate(lines))
