"""Pathfold: service chaining with routes and servers chosen together.

The names below are the library's whole public surface; docs/library.md describes them. Modules inside
the package are private, apart from ``ryu_app.controller`` as an argument to ``ryu-manager``.
"""

from __future__ import annotations

import importlib
from typing import Any

__version__ = "0.3.0"

# Loaded on first use, so that the command line starts quickly and ryu-manager patches sockets first.
_EXPORTS = {
    "model.errors": ("InputError", "LimitError"),
    "model.network": ("Network",),
    "model.topology": ("load_network", "parse_network"),
    "model.request": ("Request", "load_request", "parse_request"),
    "model.realization": ("Realization",),
    "discovery.from_mininet": ("topology_from_mininet",),
    "admission.engine": ("Engine",),
    "admission.state.entry": ("Change", "Entry", "Reason"),
    "admission.updating": ("Update",),
    "admission.optimum.path_lp": ("Optimum", "fractional_optimum"),
    "admission.search.oracle": ("Oracle",),
    "admission.policies.policy": ("AccStdby", "Greedy", "Policy"),
    "admission.state.retry_order": ("densest_first", "oldest_first"),
    "simulation.importer": ("import_topology",),
    "simulation.generation": ("generate_trace",),
    "simulation.comparison": ("Comparison", "compare_policies"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
