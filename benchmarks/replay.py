"""Runs the traces in a file, and prints a line of all that can be seen after each event.

same_decisions.py runs it on either tree, so it uses only the public names, and reads their fields by name.
"""

import json
import sys
from pathlib import Path

import ryu_app


def fields(value, names):
    return {name: getattr(value, name) for name in names.split()}


def walk(made):
    if made is None:
        return None
    backup = made.backup and fields(made.backup, "weight unprotected") | {
        "detours": [fields(detour, "segment protects nodes links") for detour in made.backup.detours]
    }
    return fields(made, "weight delay skipped") | {
        "stops": [fields(stop, "vertex node function demand") for stop in made.stops],
        "segments": [fields(segment, "demand nodes links") for segment in made.segments],
        "taps": [fields(tap, "function demand segment node branch") for tap in made.taps],
        "backup": backup,
    }


def firm(entry):
    if entry is None:
        return None
    asked = fields(entry.request, "benefit sources sinks protect max_delay borrow symmetric")
    asked |= {"demands": sorted(entry.request.demands), "fail_open": sorted(entry.request.fail_open)}
    return fields(entry, "id accepted displaced") | {"request": asked, "walk": walk(entry.realization)}


def call(engine, kind, *arguments):
    """Return the entries that a call returns, and the code of its reason if it has one."""
    result = getattr(engine, kind)(*arguments)
    if kind == "depart":
        return result, None
    if kind == "update":
        return [result.entry, *result.accepted], result.reason and result.reason.code
    return [result], None if result.accepted else engine.reason(result).code


def exercised(kind, reason, changes):
    """Name what an event did, to show that the traces reach each feature."""
    yield from ["refused updates"] * bool(kind == "update" and reason)
    yield from ["arrivals that wait"] * bool(kind == "arrive" and reason)
    for change in changes:
        yield from ["loans"] * change.lent + ["recalls"] * change.recalled
        if (made := change.after and change.after.realization) and not (change.before and change.before.accepted):
            yield "accepts"
            yield from ["backups"] * bool(made.backup) + ["taps"] * bool(made.taps)


def news(entries, before):
    """Describe the entries that differ from those of the last event. If these always agree, so do the whole states."""
    pairs = ((entry, before.get(name)) for name, entry in entries.items())
    return {new.id: firm(new) for new, old in pairs if new is not old and firm(new) != firm(old)}


def run(trace):
    changes, entries = [], {}
    engine = ryu_app.Engine(trace["topology"], on_change=changes.append)
    for event in trace["events"]:
        changes.clear()
        returned, reason = call(engine, *event)
        before, entries = entries, dict(engine.entries)
        heard = [{"before": firm(change.before), "after": firm(change.after)} for change in changes]
        yield {
            "firm": {
                "returned": [firm(entry) for entry in returned],
                "waits": bool(reason),
                "active": sorted(entries),
                "states": news(entries, before),
                "standby": [entry.id for entry in engine.standby],
                "heard": [change for change in heard if change["before"] != change["after"]],
                "benefit": engine.benefit,
            },
            "seen": list(exercised(event[0], reason, changes)),
        }


if __name__ == "__main__":
    print(Path(ryu_app.__file__).parent.parent)
    for each in json.loads(Path(sys.argv[1]).read_text()):
        for line in run(each):
            print(json.dumps(line))
