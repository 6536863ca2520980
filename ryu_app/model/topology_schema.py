"""The topology file's keys and the form of each value. Cross-references are checked in topology.py."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, FailFast, Field, PlainValidator, WithJsonSchema, model_validator

from ryu_app.model import fields
from ryu_app.model.addresses import parse_prefix
from ryu_app.model.errors import LimitError, show
from ryu_app.model.fields import Capacity, Count, Delay, Flag, Name, Positive, Schema, keyword
from ryu_app.model.limits import MAX_BENEFIT, MAX_NODES, MAX_ROUTES, MAX_TTL
from ryu_app.model.network import IDLE_TIMEOUT

TAG_MAC_PREFIX = "0e"  # the first byte of the MAC addresses that carry a packet's position
RESERVED_MAC_PREFIX = f"{TAG_MAC_PREFIX}:00:"  # no wider, since one random MAC address in 64 has that first byte
NEIGHBOUR_TABLE = 200  # the flow table in which switches answer ARP and neighbour solicitations
MAX_PORT = 0xFEFF  # Open vSwitch reserves the port numbers above
LOCAL = "LOCAL"  # the port that leads to a switch's own machine
_LOCAL_NUMBERS = ("65534", "4294967294")  # as Open vSwitch and OpenFlow show it
_NUMERAL = re.compile(r"[-+]?([\d._]+(e[-+]?\d+)?|0x[\da-f]+)", re.IGNORECASE)
_PORT_NAME = re.compile(r"[\w.:/@+-]{1,63}", re.ASCII)

StatedPort = int | str  # a number, a name or LOCAL


class FunctionPorts(NamedTuple):
    """A function's in and out ports, and the switch of each if it has a leg on each of two."""

    pair: tuple[StatedPort, StatedPort]
    switches: tuple[str, str] | None = None


def _port(value: Any) -> StatedPort:
    if isinstance(value, int | str) and str(value) in _LOCAL_NUMBERS:
        raise ValueError(f"{value} is the switch's own port; write {LOCAL}")
    if not isinstance(value, str) or _NUMERAL.fullmatch(name := value.strip()):
        return fields.whole(1, MAX_PORT)(value)
    if not _PORT_NAME.fullmatch(name):
        raise ValueError(f"must be a port's number, its name such as eth3, or {LOCAL}, not {show(value)}")
    return LOCAL if name.upper() == LOCAL else name


def is_port_name(text: str) -> bool:
    """Return whether a topology can give a port by this name, which it would not take for a number or for LOCAL."""
    return bool(_PORT_NAME.fullmatch(text)) and not _NUMERAL.fullmatch(text) and text.upper() != LOCAL


def _dpid(value: Any) -> int:
    text = fields.name(value).lower()
    if isinstance(value, str) and re.fullmatch(r"0x[0-9a-f]{1,16}|[0-9a-f]{16}|([0-9a-f]{2}:){7}[0-9a-f]{2}", text):
        if text.isdecimal() and text[0] != "0":
            raise ValueError(f"{show(value)} may be decimal or hexadecimal; write it with 0x")
        result = int(text.replace(":", ""), 16)
    elif re.fullmatch(r"0*[0-7]|[1-9][0-9]*", text):
        result = int(text)
    else:
        raise ValueError(f"{show(value)} is unclear; write decimal with no leading zero, 0x1f, or 16 hex digits")
    if not 0 < result < 2**64:
        raise ValueError(f"must be from 1 to 2^64 - 1, not {show(value)}")
    return result


def _mac(value: Any) -> str:
    text = value.strip().lower().replace("-", ":") if isinstance(value, str) else ""
    if not re.fullmatch(r"([0-9a-f]{2}:){5}[0-9a-f]{2}", text):
        raise ValueError(f"must be a MAC address such as '02:00:00:00:00:01', not {show(value)}")
    if int(text[:2], 16) & 1 or text == "00:00:00:00:00:00":
        raise ValueError(f"{text} is not a unicast address")
    if text.startswith(RESERVED_MAC_PREFIX):
        raise ValueError(f"addresses that start with {RESERVED_MAC_PREFIX} are kept for Pathfold's tags")
    return text


def _address(version: int, *, pool: bool) -> PlainValidator:
    def parse(value: Any) -> str:
        try:
            found = ipaddress.ip_interface(value.strip() if isinstance(value, str) else "")
        except ValueError:
            found = None
        if found is None or found.version != version or "%" in value:
            raise ValueError(f"must be an IPv{version} address, not {show(value)}")
        if not pool and found.network.num_addresses > 2:  # a /31 or /127 has two hosts and nothing else
            if found.ip == found.network.network_address:
                raise ValueError(
                    f"{show(value)} is a network, not one host's address; state the host's own, such as "
                    f"{found.ip + 1}. Networks behind a host are 'routes'"
                )
            if version == 4 and found.ip == found.network.broadcast_address:
                raise ValueError(f"{show(value)} is its network's broadcast address, not a host's")
        if found.ip.is_multicast or found.ip.is_unspecified or found.ip.is_loopback:
            raise ValueError(f"{found.ip} cannot be a host's address")
        if pool and found.ip != found.network.network_address:
            raise ValueError(f"{show(value)} has host bits set; write {found.ip} or {found.network}")
        return str(found.network if pool else found.ip)

    return PlainValidator(parse)


def _routes(value: Any) -> tuple[str, ...]:
    items = fields.COMMA.split(value, MAX_ROUTES) if isinstance(value, str) else () if value is None else value
    if not isinstance(items, list | tuple):
        raise ValueError(f"must be a list of prefixes such as '198.51.100.0/24', not {show(value)}")
    if len(items) > MAX_ROUTES:
        raise LimitError("", f"lists more than {MAX_ROUTES} prefixes")
    return tuple(dict.fromkeys(str(ipaddress.ip_network(parse_prefix(item))) for item in items))


def _vlan(value: Any) -> int:
    if (number := fields.number(value)) in (0, 4095):
        raise ValueError(f"must be from 1 to 4094, since 802.1Q reserves {number:g}; leave it out for no tag")
    return fields.whole(1, 4094)(value)


def _unmatched(value: Any) -> str | int:
    if isinstance(value, str) and (word := value.strip().lower()) in ("drop", "normal"):
        return word
    try:
        table = fields.whole(1, 254)(value)
    except ValueError:
        raise ValueError(f"must be drop, normal or a table's number from 1 to 254, not {show(value)}") from None
    if table == NEIGHBOUR_TABLE:
        raise ValueError(f"table {table} is Pathfold's own; name another")
    return table


def _port_pair(value: Any) -> tuple[StatedPort, StatedPort]:
    if not isinstance(value, list | tuple):
        return _port(value), _port(value)
    if len(value) != 2:
        raise ValueError(f"must be a port or an [in, out] pair, not {show(value)}")
    return _port(value[0]), _port(value[1])


def _function_ports(value: Any) -> FunctionPorts:
    legs = value if isinstance(value, list | tuple) else [value]
    if not any(isinstance(leg, Mapping) for leg in legs):
        return FunctionPorts(_port_pair(value))
    if len(legs) != 2 or not all(isinstance(leg, Mapping) and len(leg) == 1 for leg in legs):
        raise ValueError(f"must name a switch for both legs, as in [{{s1: 2}}, {{s2: 2}}], not {show(value)}")
    [(first, in_port)], [(second, out_port)] = (fields.name_keys(leg).items() for leg in legs)
    if first == second:
        raise ValueError(f"both legs are on {first}; list just the two ports")
    return FunctionPorts((_port(in_port), _port(out_port)), (first, second))


def _command(value: Any) -> tuple[str, ...]:
    words = ["sh", "-c", value] if isinstance(value, str) else value
    if not (value and isinstance(words, list | tuple) and all(isinstance(w, str | int | float) for w in words)):
        raise ValueError(f"must be a shell command or a list of its words, not {show(value)}")
    return tuple(map(str, words))


def _up_to(most: float, parse: Callable[[Any], float]) -> PlainValidator:
    def check(value: Any) -> float:
        if not 0 <= (result := parse(value)) <= most:
            raise ValueError(f"must be from 0 to {most:g}, not {result:g}")
        return result

    return PlainValidator(check, json_schema_input_type=float | str)


def _text(parse: Callable[[Any], str]) -> PlainValidator:
    return PlainValidator(parse, json_schema_input_type=str)


_STRING = WithJsonSchema({"type": "string"})
_PORT = {"anyOf": [fields.integer_schema(1, MAX_PORT), {"type": "string", "pattern": f"^{_PORT_NAME.pattern}$"}]}
_LEG = {"type": "object", "additionalProperties": _PORT, "minProperties": 1, "maxProperties": 1}
_LEGS = {"type": "array", "items": _LEG, "minItems": 2, "maxItems": 2}
_PAIR = {"anyOf": [_PORT, {"type": "array", "items": _PORT, "minItems": 2, "maxItems": 2}]}
_Mac = Annotated[str, _text(_mac)]
_PortPair = Annotated[tuple[StatedPort, StatedPort], PlainValidator(_port_pair), WithJsonSchema(_PAIR)]
_FunctionPorts = Annotated[FunctionPorts, PlainValidator(_function_ports), WithJsonSchema({"anyOf": [_PAIR, _LEGS]})]


class FunctionSchema(Schema):
    """How a function behaves on the wire and, in the lab, what runs it."""

    type: Name | None = Field(default=None, description="The lab function to run. Default: the one of this name.")
    mode: Annotated[Literal["wire", "routed", "tap"], keyword("mode", "wire", "routed", "tap")] | None = Field(
        None,
        description="wire keeps MACs; routed is an IP next hop; tap gets a copy. Default: wire, routed for nat.",
    )
    ports: _FunctionPorts | None = Field(
        default=None, description="Its port or [in, out] pair, by number or name; on two switches, [{s1: 2}, {s2: 2}]."
    )
    mac: _Mac | None = Field(default=None, description="A routed function's address on its in port.")
    out_mac: _Mac | None = Field(default=None, description="A routed function's address on its out port.")
    mac_stated: Flag = Field(default=True, description="false: mac and out_mac are guesses, and its own are learnt.")
    snat: Annotated[str, _address(4, pool=True), _STRING] | None = Field(
        None, description="The address it rewrites IPv4 sources to, or a prefix that keeps their host bits."
    )
    snat6: Annotated[str, _address(6, pool=True), _STRING] | None = Field(None, description="As snat, for IPv6.")
    command: Annotated[tuple[str, ...], PlainValidator(_command, json_schema_input_type=str | list[str])] | None = (
        Field(default=None, description="What the lab runs: a shell command, or a list of words.")
    )
    options: dict[str, Any] = Field(default={}, description="Settings of the lab function.")
    health: Flag = Field(default=True, description="Whether probes go through it.")
    delay: Delay = Field(default=0, description="What it adds to a packet's way: ms, or text with a unit.")
    keeps_dscp: Flag = Field(default=False, description="A routed function never changes a packet's DSCP value.")
    stateful: Flag = Field(default=True, description="false: an open connection may change to another instance.")
    on_demand: Flag = Field(default=False, description="The launcher starts it when needed, and stops it when idle.")
    idle_timeout: Annotated[float, _up_to(MAX_TTL, fields.duration)] = Field(
        default=IDLE_TIMEOUT, description="For how long it runs unused: seconds, or text with a unit."
    )
    start_cost: Annotated[float, _up_to(MAX_BENEFIT, fields.number)] = Field(
        default=0, description="By how much an instance that runs may be dearer, and still be chosen."
    )

    @model_validator(mode="after")
    def _is_on_demand(self) -> FunctionSchema:
        stated = sorted(self.model_fields_set & {"idle_timeout", "start_cost"})
        if stated and "on_demand" not in self.model_fields_set:
            raise ValueError(f"{stated[0]!r} is for a function with 'on_demand: true'")
        return self

    @model_validator(mode="after")
    def _fits_mode(self) -> FunctionSchema:
        if self.mode == "tap":
            for key in ("snat", "snat6", "delay"):
                if getattr(self, key):
                    raise ValueError(f"a tap has no {key!r}, since it only gets a copy")
            if self.ports and self.ports.switches:
                raise ValueError("a tap is on one switch, since it only gets a copy")
        return self


def _functions(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: {} if spec is None else spec for key, spec in fields.name_keys(value).items()}
    return {name: {} for name in fields.name_list(fields.comma_list(value) if isinstance(value, str) else value)}


_KEYS_BY_KIND = {
    "switch": (),
    "host": ("ip", "ip6", "mac", "mac_stated", "port", "routes", "vlan", "bond"),
    "server": ("capacity", "functions"),
}


class NodeSchema(Schema):
    """A switch, a host or a server."""

    kind: Annotated[Literal["switch", "host", "server"], keyword("kind", *_KEYS_BY_KIND)]
    dpid: Annotated[int, PlainValidator(_dpid, json_schema_input_type=int | str)] | None = Field(
        None, description="A switch's datapath id; on a host or server, that of its own virtual switch."
    )
    ip: Annotated[str, _address(4, pool=False), _STRING] | None = None
    ip6: Annotated[str, _address(6, pool=False), _STRING] | None = None
    mac: _Mac | None = None
    mac_stated: Flag = Field(default=True, description="false: mac is only a guess, and the host is asked for its own.")
    routes: Annotated[tuple[str, ...], PlainValidator(_routes, json_schema_input_type=list[str] | str)] = Field(
        default=(), description="The prefixes that lie behind a host, and its further addresses."
    )
    vlan: Annotated[int, PlainValidator(_vlan), WithJsonSchema(fields.integer_schema(1, 4094))] | None = Field(
        None, description="The 802.1Q tag that a host's frames carry."
    )
    bond: Flag = Field(default=False, description="A host's links are one bond, and it runs no OpenFlow switch.")
    port: Annotated[StatedPort, PlainValidator(_port), WithJsonSchema(_PORT)] | None = Field(
        None, description="A host's port on its own virtual switch."
    )
    capacity: Capacity | None = Field(default=None, description="A server's processing capacity, in Mbit/s.")
    functions: Annotated[
        dict[str, FunctionSchema],
        FailFast(),
        BeforeValidator(_functions, json_schema_input_type=list[Name] | dict[str, FunctionSchema | None] | Name),
    ] = {}

    @model_validator(mode="after")
    def _fits_kind(self) -> NodeSchema:
        for key in sorted(self.model_fields_set - {"kind", "dpid", *_KEYS_BY_KIND[self.kind]}):
            raise ValueError(f"a {self.kind} has no {key!r}")
        if self.kind == "server" and self.capacity is None:
            raise ValueError("a server needs a 'capacity'")
        if self.bond and self.dpid:
            raise ValueError("a bonded host runs no OpenFlow switch, so it has no 'dpid'")
        return self


def _ends(value: Any) -> tuple[str, str]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"must list two nodes, not {show(value)}")
    return fields.name(value[0]), fields.name(value[1])


def _link_ports(value: Any) -> dict[str | int, tuple[StatedPort, StatedPort]]:
    if isinstance(value, Mapping):
        given = fields.name_keys(value)
    elif isinstance(value, list | tuple) and len(value) == 2:
        given = dict(enumerate(value))
    else:
        raise ValueError(f"must give a port for each end, as a list or by node, not {show(value)}")
    return {end: _port_pair(port) for end, port in given.items() if port is not None}


class LinkSchema(Schema):
    """A cable between two nodes."""

    id: Name | None = Field(default=None, description="Default: the ends joined by '-'.")
    ends: Annotated[tuple[str, str], PlainValidator(_ends, json_schema_input_type=tuple[Name, Name])]
    capacity: Capacity
    ports: Annotated[
        dict[str | int, tuple[StatedPort, StatedPort]],
        PlainValidator(
            _link_ports,
            json_schema_input_type=dict[str, _PortPair] | tuple[_PortPair | None, _PortPair | None],
        ),
    ] = Field(default={}, description="Ports by number or name, or LOCAL, in the order of the ends or by node.")
    delay: Delay = Field(default=0, description="One way: ms, or text with a unit.")
    last_resort: Flag = Field(default=False, description="Use it only for a request that cannot be accepted without.")


class AdmissionSchema(Schema):
    """The policy and the theorem's parameters."""

    policy: Annotated[
        Literal["accstdby", "adaptive", "greedy"], keyword("policy", "accstdby", "adaptive", "greedy")
    ] = "accstdby"
    max_stages: Count = Field(default=8, description="k: the most edges on a pr-path.")
    max_path: Count | None = Field(default=None, description="pmax: the most uses. Default: k times the nodes.")
    min_density: Positive = Field(default=1, description="rho: the least benefit per Mbit/s.")
    max_density: Positive = Field(default=100, description="rho_max: the most benefit per Mbit/s.")
    small_demands_only: Flag = Field(default=False, description="Use no resource smaller than 3 k Phi demands.")
    lend: Flag = Field(default=False, description="Lend idle capacity to the requests on standby.")

    @model_validator(mode="after")
    def _ordered(self) -> AdmissionSchema:
        if self.min_density > self.max_density:
            raise ValueError(f"min_density ({self.min_density}) is above max_density ({self.max_density})")
        return self


class DataplaneSchema(Schema):
    """What Pathfold may use on the switches."""

    policing: Flag = Field(default=True, description="Hold each request to its demand with meters.")
    first_meter: Count = Field(default=1000, description="The lowest meter id that belongs to Pathfold.")
    max_meters: Count = Field(default=200_000, description="How many meter ids belong to Pathfold on each switch.")
    max_tags: Annotated[
        int, PlainValidator(fields.whole(1, 2**24 - 1)), WithJsonSchema(fields.integer_schema(1, 2**24 - 1))
    ] = Field(default=2**24 - 1, description="How many requests may hold a tag at once.")
    unmatched: Annotated[
        str | int,
        PlainValidator(_unmatched),
        WithJsonSchema({"anyOf": [{"enum": ["drop", "normal"]}, fields.integer_schema(1, 254)]}),
    ] = Field(default="drop", description="Where traffic goes that no request names: drop, normal, or a table.")


class TopologySchema(Schema):
    """A Pathfold topology file."""

    nodes: Annotated[
        dict[str, NodeSchema], FailFast(), BeforeValidator(lambda value: fields.name_keys(value, MAX_NODES))
    ]
    links: Annotated[list[LinkSchema], FailFast()] = []
    duplex: Annotated[Literal["shared", "full"], keyword("duplex", "shared", "full")] = "shared"
    admission: AdmissionSchema = Field(default_factory=AdmissionSchema)
    dataplane: DataplaneSchema = Field(default_factory=DataplaneSchema)
