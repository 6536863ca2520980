"""``generate_trace``: a seeded trace of any kind, random or an adversary's."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ryu_app.model.errors import InputError, LimitError
from ryu_app.model.limits import MAX_FILE_BYTES
from ryu_app.model.network import Network
from ryu_app.simulation.adversary import ADVERSARIES, nested_trace
from ryu_app.simulation.files import as_network
from ryu_app.simulation.options import Note, checked, flag, no_notes, stated
from ryu_app.simulation.theorem import kept_within_theorem
from ryu_app.simulation.workload import Line, Workload, full_load, random_trace

# The options that shape an adversary's trace. A random trace takes them all.
ADVERSARY_OPTIONS = {
    "rising": ("bandwidth", "spread", "within_theorem"),
    "patient": ("bandwidth", "spread", "within_theorem"),
    "nested": ("bandwidth", "within_theorem"),
}
DEFAULT_LOAD, DEFAULT_DURATION = 2, 6


def generate_trace(
    network: Any,
    *,
    kind: str = "random",
    seed: int = 1,
    load: float | None = None,
    active: float | None = None,
    duration: float | None = None,
    stays: str | None = None,
    matrix: str | None = None,
    shift: bool = False,
    spread: float | None = None,
    bandwidth: float | tuple[float, float] | str | None = None,
    functions: int | None = None,
    processing: float | None = None,
    max_delay: float | tuple[float, float] | str | None = None,
    protected: float | None = None,
    split: int | None = None,
    stateful: bool = False,
    within_theorem: bool = False,
    note: Note = no_notes,
) -> list[Line]:
    """Return a trace's lines, as mappings. The keywords are the options of ``pathfold generate``.

    ``network`` is a Network, a topology document or a file's path. ``note`` is told of an option that has no effect.
    Raises InputError for a bad option, and for one that the ``kind`` does not take.

    >>> from ryu_app.simulation.importer import import_topology
    >>> trace = generate_trace(import_topology("abilene"), active=20, bandwidth=10, spread=1, functions=0)
    >>> trace[0]["arrive"]["benefit"], trace[0]["arrive"]["bandwidth"]
    (10, 10)
    """
    kind, seed = checked("kind", kind), checked("seed", seed)
    timing = stated(load=load, active=active, duration=duration)
    shape = stated(stays=stays, matrix=matrix, shift=shift, spread=spread, bandwidth=bandwidth, functions=functions)
    shape |= stated(processing=processing, max_delay=max_delay, protected=protected, split=split, stateful=stateful)
    shape |= stated(within_theorem=within_theorem)
    if kind in ADVERSARIES and (unused := not_taken_by(kind, timing | shape)):
        reason = "must be one value for" if unused[0] == "bandwidth" else "does not apply to"
        raise InputError(flag(unused[0]), f"{reason} --kind {kind}")
    if "load" in timing and "active" in timing:
        raise InputError("--active", "cannot go with --load")
    network, workload = as_network(network, note), Workload(**shape)
    note_idle_options(network, workload, shape, note)
    if kind not in ADVERSARIES and "active" not in timing:
        timing["active"] = timing.get("load", DEFAULT_LOAD) * full_load(network, workload)
    span = timing.get("active", 0), timing.get("duration", DEFAULT_DURATION)
    lines, size = [], 0
    for line in trace_of(network, kind, workload, *span, seed):
        lines.append(line)
        if (size := size + len(json.dumps(line)) + 1) > MAX_FILE_BYTES:
            raise LimitError("trace", f"would be over {MAX_FILE_BYTES // 2**20} MiB; ask for fewer or larger requests")
    return lines


def trace_of(
    network: Network, kind: str, workload: Workload, active: float, duration: float, seed: int
) -> Iterator[Line]:
    """Yield the trace of an adversary or, for any other ``kind``, a random one. Raises InputError."""
    bandwidth = workload.bandwidth[0] if workload.bandwidth else None
    if kind == "nested":
        lines = nested_trace(network, bandwidth=bandwidth, seed=seed)
    elif kind in ADVERSARIES:
        lines = ADVERSARIES[kind](network, bandwidth=bandwidth, spread=workload.spread, seed=seed)
    else:
        lines = random_trace(network, workload, active=active, duration=duration, seed=seed)
    return kept_within_theorem(lines, network) if workload.within_theorem else lines


def not_taken_by(adversary: str, options: Mapping[str, Any]) -> list[str]:
    """Return those of the stated options that an adversary cannot follow. A range of bandwidths is one."""
    return [
        name
        for name, value in options.items()
        if name not in ADVERSARY_OPTIONS[adversary] or (name == "bandwidth" and value[0] != value[1])
    ]


def note_idle_options(network: Network, workload: Workload, options: Collection[str], note: Note) -> None:
    """Tell of the stated options of a random trace that the network, or another option, leaves without effect."""
    offered = len(network.providers)
    if ("functions" in options or "servers" in options) and workload.functions > offered:
        note(f"--functions {workload.functions} gives chains of {offered}, since the network has no more functions")
    if "processing" in options and not min(workload.functions, offered):
        note("--processing has no effect, since the requests pass no function")
    if workload.split > 1 and workload.protected == 1:
        note("--split has no effect, since every request is protected")
