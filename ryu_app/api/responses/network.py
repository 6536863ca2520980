"""Answers about the nodes and links."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ryu_app.api.responses.base import Answer

_BACKUP_LOAD = "The part of `load` that is set aside for backups, and idle until a link is cut."
_BORROWED = "With lending, the Mbit/s on loan. They are no part of `load`."
_UNIT_PRICE = "The unit price: what each Mbit/s here adds to the price of a realization."
_PORT_NAMES = "If the topology names a port: the name, or LOCAL, of each. Its number is then the one last seen."


class Direction(Answer):
    """One way along a full-duplex link."""

    start: str = Field(alias="from")
    borrowed: float = Field(default=0, description=_BORROWED)
    backup_load: float = Field(default=0, description=_BACKUP_LOAD)
    capacity: float
    load: float
    utilization: float
    price: float = Field(description=_UNIT_PRICE)


class Link(Answer):
    """A link. In full duplex the figures are those of its busier direction."""

    id: str
    ends: list[str]
    ports: list[int | None]
    port_names: list[str | None] = Field(default=[], description=_PORT_NAMES)
    capacity: float
    load: float = Field(description="Mbit/s reserved.")
    borrowed: float = Field(default=0, description=_BORROWED)
    utilization: float
    price: float = Field(description=_UNIT_PRICE)
    up: bool
    drained: bool
    standby: bool = Field(default=False, description="A leg of a bond that is up, and that its host does not use now.")
    backup_load: float = Field(default=0, description=_BACKUP_LOAD)
    directions: list[Direction] = []
    delay: float = Field(default=0, description="ms, one way.")
    shared_with: list[str] = Field(default=[], description="The links on the same port. They have one load.")


class Instance(Answer):
    """A function on a server."""

    function: str
    mode: Literal["wire", "routed", "tap"]
    ports: list[int] | None
    port_names: list[str | None] = Field(default=[], description=_PORT_NAMES)
    switches: list[str] = Field(default=[], description="Those of its in and out port, if it has a leg on each of two.")
    snat: str | None
    snat6: str | None
    name: str = Field(description="As in ids@m1.")
    health: Literal["up", "down", "unchecked", "stopped", "starting"] = Field(
        description="Unchecked: in use, but it has passed no probe. Stopped and starting: only on demand."
    )
    drained: bool = Field(description="Whether this instance is drained by itself, whatever its server is.")
    delay: float = Field(default=0, description="ms.")
    on_demand: bool = False
    idle_timeout: float | None = Field(default=None, description="Seconds, if it is on demand.")
    start_cost: float | None = None


class Node(Answer):
    """A switch, a host with its addresses, or a server with its functions and load."""

    id: str
    kind: Literal["switch", "host", "server"]
    up: bool
    drained: bool
    dpid: str | None = None
    ip: str | None = None
    ip6: str | None = None
    routes: list[str] | None = Field(default=None, description="The prefixes behind a host, if any.")
    vlan: int | None = Field(default=None, description="The tag of a host's frames, if any.")
    mac: str | None = None
    bond: bool = Field(default=False, description="Whether a host's links are one bond.")
    functions: list[str] = []
    instances: list[Instance] = []
    capacity: float | None = None
    load: float | None = None
    borrowed: float = Field(default=0, description=_BORROWED)
    utilization: float | None = None
    price: float | None = Field(default=None, description=_UNIT_PRICE)


class NetworkState(Answer):
    """The nodes and links."""

    duplex: Literal["shared", "full"]
    nodes: list[Node]
    links: list[Link]
