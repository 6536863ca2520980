"""Which lab function a topology's function is, and the options that each takes."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from ryu_app.model import fields
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.fields import Schema, keyword, validate
from ryu_app.model.match import PortRange, port_ranges
from ryu_app.model.match_schema import parse_ports
from ryu_app.model.network import Function, Network

_ATTACKS = {
    "passwd": r"/etc/(passwd|shadow)",
    "script": r"(?i)<script",
    "sql": r"(?i)union\s+select",
    "eicar": r"EICAR-STANDARD-ANTIVIRUS-TEST-FILE",
}
_APPLICATIONS = {
    "http": r"^(GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH) \S+ HTTP/1",
    "tls": r"^\x16\x03[\x00-\x04]",
    "ssh": r"^SSH-",
    "bittorrent": r"^\x13BitTorrent protocol",
}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _ports(value: Any) -> tuple[PortRange, ...]:
    return tuple(each for item in _listed(value) for each in port_ranges(parse_ports(item)))


def _pattern(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError(f"must be regular expressions, not {show(value)}")
    try:
        re.compile(str(value).encode())
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"{show(value)} is not a regular expression: {error}") from None
    return str(value)


def _patterns(value: Any) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {name: _pattern(pattern) for name, pattern in fields.name_keys(value).items()}
    return {pattern: pattern for pattern in map(_pattern, _listed(value))}


def _key(value: Any) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"[0-9a-fA-F]{64}", value.strip())):
        raise ValueError("must be 64 hexadecimal digits, as from 'openssl rand -hex 32'")
    return value.strip()


_Ports = Annotated[tuple[PortRange, ...], PlainValidator(_ports)]
_Patterns = Annotated[dict[str, str], PlainValidator(_patterns)]


class NoOptions(Schema):
    """Of nat, monitor, capture and a plain pass-through."""


class FirewallOptions(Schema):
    """TCP and UDP destination ports. ``block`` wins over ``allow``."""

    block: _Ports = ((23, 23),)
    allow: _Ports | None = None


class IdsOptions(Schema):
    """What to look for in payloads, and what to do with a packet that has it."""

    patterns: _Patterns = Field(default=_ATTACKS)
    action: Annotated[Literal["report", "drop"], keyword("action", "report", "drop")] = "report"


class DpiOptions(IdsOptions):
    """As ids, looking for applications by default."""

    patterns: _Patterns = Field(default=_APPLICATIONS)


class CompressOptions(Schema):
    """zlib's level."""

    level: Annotated[int, PlainValidator(fields.whole(1, 9))] = 1


class CipherOptions(Schema):
    """With no key, all of a lab's functions share a random one."""

    key: Annotated[str, PlainValidator(_key)] | None = None


class CommandOptions(Schema):
    """Who moves the packets, and the text that the command prints once it works."""

    forwarding: Annotated[Literal["kernel", "program"], keyword("forwarding", "kernel", "program")] | None = None
    ready: fields.Name | None = None


_OPTIONS: dict[str, type[Schema]] = {
    "firewall": FirewallOptions,
    "nat": NoOptions,
    "monitor": NoOptions,
    "pass": NoOptions,
    "capture": NoOptions,
    "ids": IdsOptions,
    "dpi": DpiOptions,
    "compress": CompressOptions,
    "decompress": CompressOptions,
    "encrypt": CipherOptions,
    "decrypt": CipherOptions,
    "command": CommandOptions,
}
_OTHER_NAMES = {"fw": "firewall", "ips": "ids", "mon": "monitor"}
_TAP_KINDS = ("capture", "ids", "dpi", "monitor", "pass", "command")
WORKERS = ("capture", "ids", "dpi", "compress", "decompress", "encrypt", "decrypt")  # these run as processes of ours


def kind_of(function: Function) -> str:
    """Return which lab function runs a topology's function."""
    if function.command:
        return "command"
    if function.type in _OPTIONS and function.type not in ("command", "capture"):
        return function.type
    if function.mode == "tap":
        return "capture"
    return "nat" if function.translates else "pass"


def options_of(function: Function) -> Schema:
    """Return a function's options, with defaults. Raises InputError naming a field below ``options``."""
    return validate(_OPTIONS[kind_of(function)], function.options, "")


def _functions(network: Network) -> Iterator[tuple[str, Function]]:
    for node in network.nodes.values():
        for function in node.functions.values():
            yield f"nodes.{node.name}.functions.{function.name}", function


def check_functions(network: Network) -> None:
    """Raise InputError, naming the field, if a function states a type or an option that the lab does not know."""
    for field, function in _functions(network):
        if not function.command and function.type != function.name.lower():
            if function.type == "command":
                raise InputError(f"{field}.command", "is required")
            if function.type not in _OPTIONS:
                raise InputError(f"{field}.type", unknown("type", function.type, _OPTIONS))
        try:
            options_of(function)
        except InputError as error:
            raise InputError(f"{field}.options.{error.field}".removesuffix("."), error.cause) from None


def near_misses(network: Network) -> list[str]:
    """Return a warning for each name that would run as a pass-through, and is close to a lab function's."""
    places: dict[str, list[str]] = {}
    for field, function in _functions(network):
        if kind_of(function) == "pass" and function.type != "pass":
            places.setdefault(function.name, []).append(field)
    return [
        f"{found[0]}{f' and {len(found) - 1} more' if found[1:] else ''}: the lab runs {show(name)} as a pass-through "
        f"that only counts; did you mean {meant!r}? If so, rename it or state 'type: {meant}'; if not, 'type: pass'"
        for name, found in places.items()
        if (meant := _nearest_kind(name))
    ]


def _nearest_kind(name: str) -> str | None:
    """Return the lab function that a name misspells (``firewal``), numbers (``ids2``) or includes (``edge-nat``)."""
    kinds = [kind for kind in _OPTIONS if kind not in ("pass", "command", "capture")]
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    for word in ("".join(words), *words):
        # A slip in three letters leaves little to compare, so those match by their letters or a common other name.
        same_letters = [kind for kind in kinds if set(kind) == set(word) and abs(len(kind) - len(word)) < 2]
        if close := same_letters or difflib.get_close_matches(_OTHER_NAMES.get(word, word), kinds, n=1, cutoff=0.8):
            return close[0]
    return None


def check_buildable(network: Network) -> None:
    """As ``check_functions``, and refuse too what a real network may have but the lab cannot imitate."""
    check_functions(network)
    for field, function in _functions(network):
        kind = kind_of(function)
        if kind == "nat" and function.mode == "wire":
            raise InputError(f"{field}.mode", "the lab's nat is routed; give a 'command' for one in the wire")
        if function.mode == "tap" and kind not in _TAP_KINDS:
            raise InputError(f"{field}.mode", f"the lab's {kind} cannot be a tap; use one of {', '.join(_TAP_KINDS)}")
        if function.type == "capture" != function.name.lower() and kind == "pass":
            raise InputError(f"{field}.mode", "must be tap for the lab's capture")
        if kind not in ("nat", "command") and function.translates:
            key = "snat" if function.snat else "snat6"
            raise InputError(f"{field}.{key}", f"the lab's {kind} rewrites no address; use type nat or a 'command'")
