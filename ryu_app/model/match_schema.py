"""The keys of a request's match, and the forms of their values: numbers, names, ranges and lists."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Annotated, Any, TypeVar

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from ryu_app.model import fields
from ryu_app.model.addresses import merge_prefixes, parse_prefix, span
from ryu_app.model.errors import LimitError, show, unknown
from ryu_app.model.fields import Schema
from ryu_app.model.limits import MAX_COMBINATIONS, MAX_PORT_BLOCKS, MAX_PORT_RANGES
from ryu_app.model.match import (
    ICMP,
    ICMPV6,
    PORT_PROTOCOLS,
    PROTOCOL_NAMES,
    PROTOCOLS,
    Match,
    PortRange,
    Ports,
    merge_ports,
)
from ryu_app.model.well_known import DSCP_NAMES, PORT_NAMES

_T = TypeVar("_T")
_port = fields.whole(1, 65535)


def parse_protocol(value: Any) -> int:
    """Return the number of an IP protocol that is given by name or number. Raises ValueError."""
    if isinstance(value, str) and not value.strip().isdecimal():
        word = value.strip().lower()
        if word in ("icmpv6", "icmp6"):
            raise ValueError("write 'icmp', which covers ICMPv6, with ip_version 6")
        if word not in PROTOCOLS:
            raise ValueError(unknown("protocol", value, PROTOCOLS))
        return PROTOCOLS[word]
    protocol = fields.whole(1, 255)(value)
    if protocol in (43, 44, 60):
        raise ValueError(f"{protocol} is an IPv6 extension header, not a protocol")
    return ICMP if protocol == ICMPV6 else protocol


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value.strip()[:1].isalpha()


def parse_port(value: Any) -> int:
    """Return one port, given by name or number. Raises ValueError."""
    if not _is_name(value):
        return _port(value)
    if (word := value.strip().lower()) not in PORT_NAMES:
        raise ValueError(f"must be a number or a service's name: {unknown('name', value.strip(), PORT_NAMES)}")
    return PORT_NAMES[word]


def parse_dscp(value: Any) -> int:
    """Return a DSCP value, given by name or number. Raises ValueError."""
    if not _is_name(value):
        return fields.whole(0, 63)(value)
    if (word := value.strip().upper()) not in DSCP_NAMES:
        raise ValueError(f"must be a number, EF, CS0 to CS7, AF11 to AF43, LE or VOICE-ADMIT, not {show(value)}")
    return DSCP_NAMES[word]


def _port_range(value: Any) -> PortRange:
    if _is_name(value):
        return (port := parse_port(value)), port
    first = last = value
    if isinstance(value, (list, tuple)) and len(value) == 2:
        first, last = value
    elif isinstance(value, str) and (found := re.fullmatch(r"\s*([0-9]+)\s*[-:\u2013]\s*([0-9]+)\s*", value)):
        value = first, last = found.groups()
    elif isinstance(value, (list, tuple)):
        raise _not_ports(value)
    for end in (first, last):
        if isinstance(end, str) and not re.fullmatch(r"\s*+[0-9.eE+]+\s*", end):
            raise _not_ports(value)
    low, high = _port(first), _port(last)
    if low > high:
        hint = f"; write '{high},{low}' for these two ports" if isinstance(value, list) else ""
        raise ValueError(f"the range {low}-{high} runs backwards{hint}")
    return _shared_range(low, high)


def _not_ports(value: Any) -> ValueError:
    return ValueError(f"must be a number, 'low-high', [low, high] or a list as in '80,443', not {show(value)}")


@lru_cache(maxsize=256)
def _shared_range(low: int, high: int) -> PortRange:
    """Return the one copy of a range that many requests name."""
    return low, high


def parse_ports(value: Any) -> Ports:
    """Return the ports in a number, a name, a range, or text that lists them. Raises ValueError.

    Two numbers in a list are a range. A list with a name in it never is.

    >>> parse_ports("8000-8099, http"), parse_ports([80, 443]), parse_ports([80, "https"])
    ((80, 80, 8000, 8099), (80, 443), (80, 80, 443, 443))
    """
    if isinstance(value, list | tuple) and any(map(_is_name, value)):
        return merge_ports(map(_port_range, fields.at_most(MAX_PORT_RANGES, value)))
    if not isinstance(value, str):
        return _port_range(value)
    items = fields.COMMA.split(value, MAX_PORT_RANGES)
    if len(items) > MAX_PORT_RANGES:
        raise LimitError("", f"lists more than {MAX_PORT_RANGES} ports and ranges")
    if len(items) > 1 and not all(map(str.strip, items)):
        raise ValueError(f"{show(value)} lacks a port beside a comma")
    return merge_ports(map(_port_range, items))


def parse_ip_version(value: Any) -> int:
    """Return 4 or 6. Raises ValueError."""
    if (version := fields.number(value)) not in (4, 6):
        raise ValueError(f"must be 4 or 6, not {show(value)}")
    return int(version)


def _listed(value: Any, parse: Callable[[Any], _T]) -> set[_T]:
    """Return the items of a list or of text with commas, or the one value given in their place."""
    if isinstance(value, str):
        value = fields.COMMA.split(value, MAX_COMBINATIONS)
    items = fields.at_most(MAX_COMBINATIONS, value) if isinstance(value, list | tuple) else [value]
    if not items:
        raise ValueError("is an empty list, which no packet matches; remove the key to match all")
    return set(map(parse, items))


def _protocols(value: Any) -> tuple[int, ...]:
    return tuple(sorted(_listed(value, parse_protocol)))


def _prefixes(value: Any) -> tuple[str, ...]:
    return tuple(sorted(_listed(value, parse_prefix), key=span))


def _one_or_several(item: dict[str, Any]) -> WithJsonSchema:
    several = {"type": "array", "items": item, "minItems": 1, "maxItems": MAX_COMBINATIONS}
    return WithJsonSchema({"anyOf": [item, several]})


_NAME = "[A-Za-z][A-Za-z0-9-]*"
_ITEM = rf"([0-9]+(\s*[-:]\s*[0-9]+)?|{_NAME})"
_PORT = fields.integer_schema(1, 65535) | {"pattern": rf"^{_ITEM}(\s*,\s*{_ITEM})*$"}
_PORTS_HELP = "A port or its name, a range as 'low-high' or [low, high], or a list in a string: '80,https,8000-8099'."
_Ports = Annotated[
    Ports,
    PlainValidator(parse_ports),
    WithJsonSchema({"anyOf": [_PORT, {"type": "array", "items": _PORT, "minItems": 1, "maxItems": MAX_PORT_RANGES}]}),
]
_Protocols = Annotated[tuple[int, ...], PlainValidator(_protocols), _one_or_several({"type": ["string", "integer"]})]
_Prefixes = Annotated[tuple[str, ...], PlainValidator(_prefixes), _one_or_several({"type": "string"})]
_Dscp = Annotated[
    int, PlainValidator(parse_dscp), WithJsonSchema(fields.integer_schema(0, 63) | {"pattern": f"^([0-9]+|{_NAME})$"})
]
_VERSION = fields.integer_schema(4, 6) | {"multipleOf": 2, "pattern": "^[46]$"}  # client generators refuse a mixed enum
_IpVersion = Annotated[int, PlainValidator(parse_ip_version), WithJsonSchema(_VERSION)]


class MatchSchema(Schema):
    """Narrows the IP traffic between the two chosen hosts."""

    protocol: _Protocols | None = Field(
        default=None, description=f"{', '.join(PROTOCOLS)}, a number, or a list.", examples=["tcp"]
    )
    src_port: _Ports | None = Field(default=None, description=_PORTS_HELP)
    dst_port: _Ports | None = Field(default=None, description=_PORTS_HELP, examples=[80])
    dscp: _Dscp | None = Field(default=None, description="A number, or a name such as EF, AF41 or CS6.")
    ip_version: _IpVersion | None = Field(default=None, description="4 or 6. Default: both.")
    src_ip: _Prefixes | None = Field(
        default=None, description="An address or prefix of the source, or a list. Default: all."
    )
    dst_ip: _Prefixes | None = Field(
        default=None, description="An address or prefix of the sink, or a list. Default: all."
    )

    def to_match(self) -> Match:
        """Return the packets that it describes. Lists that describe the same packets give equal matches."""
        protocols, prefixes = self.protocol or (), self.src_ip or self.dst_ip
        versions = _versions(prefixes) if prefixes else ()
        return Match(
            protocols if len(protocols) > 1 else next(iter(protocols), None),
            self.src_port,
            self.dst_port,
            self.dscp,
            versions[0] if len(versions) == 1 else self.ip_version,
            merge_prefixes(self.src_ip) if self.src_ip else None,
            merge_prefixes(self.dst_ip) if self.dst_ip else None,
        )

    @model_validator(mode="after")
    def _check_versions(self) -> MatchSchema:
        if not (self.src_ip or self.dst_ip):
            return self
        stated = {key: _versions(prefixes) for key in ("src_ip", "dst_ip") if (prefixes := getattr(self, key))}
        stated |= {"ip_version": (self.ip_version,)} if self.ip_version else {}
        if len(set(stated.values())) > 1:
            facts = (f"{key} is {' and '.join(f'IPv{n}' for n in versions)}" for key, versions in stated.items())
            cause = "some of the addresses would match no packet" if (4, 6) in stated.values() else "no packet is both"
            raise ValueError(f"{', '.join(facts)}; {cause}")
        return self

    @model_validator(mode="after")
    def _check_ports(self) -> MatchSchema:
        protocols = self.protocol or ()
        portless = [PROTOCOL_NAMES.get(each, each) for each in protocols if each not in PORT_PROTOCOLS]
        if (self.src_port or self.dst_port) and (portless or not protocols):
            cure = f"; give {portless[0]} a request of its own" if len(protocols) > 1 else ""
            raise ValueError(f"{'src_port' if self.src_port else 'dst_port'} needs protocol tcp, udp or sctp{cure}")
        return self

    @model_validator(mode="after")
    def _check_size(self) -> MatchSchema:
        lists = [each for each in (self.protocol, self.src_ip, self.dst_ip) if each and len(each) > 1]
        if not lists and max(len(self.src_port or ()), len(self.dst_port or ())) <= 2:
            return self
        match = self.to_match()
        if (combinations := match.combinations) > MAX_COMBINATIONS:
            cause = f"protocol, src_ip and dst_ip have {combinations:,} combinations, more than {MAX_COMBINATIONS}"
            raise LimitError("", f"{cause}; list fewer, or split the request")
        sources, destinations = match.block_counts
        if combinations * sources * destinations > MAX_PORT_BLOCKS:
            each = f" for each of {combinations} combinations of protocol and addresses" if combinations > 1 else ""
            cause = f"src_port and dst_port need {sources} x {destinations} rules at each hop{each}"
            raise LimitError("", f"{cause}, more than {MAX_PORT_BLOCKS}; list fewer ports, or split the request")
        return self


def _versions(prefixes: Sequence[str]) -> tuple[int, ...]:
    return tuple(sorted({span(prefix).version for prefix in prefixes}))
