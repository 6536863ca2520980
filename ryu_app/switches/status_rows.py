"""What /v1/status says of each switch, and of those that the topology does not name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ryu_app.switches.port_tracker import PortTracker
from ryu_app.switches.switch import Switch


def switch_row(switch: Switch | None, policing: bool) -> dict[str, Any]:
    """Return what the reconciler knows of a switch. It may not have taken the switch up yet."""
    return {
        "policed": bool(policing and switch and switch.metered),
        "fast_failover": switch.fast_failover if switch and switch.session else None,
        "pipeline": switch.pipelined if switch and switch.session else None,
        "answers_neighbours": bool(switch and switch.answers_neighbours),
        "requests": switch.users if switch else 0,
        "problem": switch.problem if switch else None,
        "warnings": switch.warnings() if switch else [],
        "notes": switch.notes() if switch else [],
    }


def unknown_switch(dpid: int) -> dict[str, str]:
    """Return the mismatch for a switch that has connected, and that the topology does not name."""
    return {"problem": "unknown_switch", "message": f"the topology has no switch with dpid {dpid:016x}"}


def stranger(dpid: int, absent: Mapping[int, str], ports: PortTracker) -> dict[str, str]:
    """As ``unknown_switch``, unless it has the ports of one of the ``absent`` switches, whose names are by dpid."""
    for stated, name in absent.items():
        if ports.resembles(dpid, stated):
            text = f"the dpid of {name} seems to have changed: a switch with its ports calls as {dpid:016x}"
            cure = f"pin it with other_config:datapath-id={stated:016x}"
            return {"node": name, "problem": "changed_dpid", "message": f"{text}; {cure}"}
    return unknown_switch(dpid)
