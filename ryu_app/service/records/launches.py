"""How far the launcher has got with each instance on demand, as a key of ``observed``. One that is stopped has none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ryu_app.model.network import Instance, Network

_KEY = "launches"


class Launch(NamedTuple):
    """One instance's state. With a ``reason`` it is down: it has failed, and has not come up since."""

    state: Literal["stopped", "starting", "running", "stopping", "failed"] = "stopped"
    reason: str | None = None


STOPPED = Launch()


def recorded_launches(observed: Mapping[str, Any]) -> dict[Instance, Launch]:
    """Return the instances that are on record. The topology may have lost some of them."""
    return {(row["server"], row["function"]): Launch(row["state"], row["reason"]) for row in observed.get(_KEY, ())}


def with_launches(observed: Mapping[str, Any], changes: Mapping[Instance, Launch]) -> Mapping[str, Any]:
    """Return what is observed, with other states for some instances."""
    launches = sorted({**recorded_launches(observed), **changes}.items())
    rows = [{"server": at[0], "function": at[1]} | launch._asdict() for at, launch in launches if launch != STOPPED]
    return {**observed, _KEY: rows}


def not_running(network: Network, launches: Mapping[Instance, Launch]) -> dict[Instance, Launch]:
    """Return a network's instances on demand that must get no packets."""
    every = {instance: launches.get(instance, STOPPED) for instance in network.on_demand}
    return {instance: launch for instance, launch in every.items() if launch.state != "running"}
