"""Readers of SNDlib's native and XML formats. SNDlib lists a link of a directed network as two opposite arcs."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any
from xml.etree.ElementTree import Element

from ryu_app.model import fields
from ryu_app.model.errors import InputError, show
from ryu_app.simulation.formats.link_delays import position
from ryu_app.simulation.formats.public_network import NetworkBuilder
from ryu_app.simulation.formats.speeds import Speed, stated_speed, unit_power

NATIVE_START = re.compile(r"^[ \t]*+NODES\s*+\(", re.MULTILINE | re.IGNORECASE)
_NATIVE_UNIT = re.compile(
    r"^[ \t]*+(?:META[ \t]*+\([ \t]*+)?unit[ \t]*+=[ \t]*+([^\s#)]*)", re.MULTILINE | re.IGNORECASE
)


def demand_size(value: Any, place: str) -> float:
    """Return an entry of a traffic matrix. Only the entries' ratios are used, so its unit does not matter."""
    try:
        if (size := fields.number(value)) < 0:
            raise ValueError(f"must be at least 0, not {size}")
    except ValueError as error:
        raise InputError(place, str(error)) from None
    return size


def _power(unit: str, builder: NetworkBuilder) -> int | None:
    power = unit_power(unit)
    if unit and power is None:
        builder.speed_notes.append(f"the file's unit, {show(unit)}, is not a known unit of bits a second")
    return power


def _speed(installed: str, modules: Iterable[str], power: int | None, place: str) -> Speed:
    """Return the installed capacity, or else that of the largest module on offer."""
    try:
        offers = [stated_speed(size.strip(), power) for size in modules if size.strip().upper() != "UNLIMITED"]
        speed = stated_speed(installed.strip(), power)
    except ValueError as error:
        raise InputError(place, str(error)) from None
    return speed if speed.amount else max(offers, key=lambda offer: offer.amount, default=speed)


def read_sndlib_xml(root: Element, builder: NetworkBuilder) -> None:
    """Read SNDlib's XML format."""

    def ends(element: Element) -> tuple[str, str]:
        return element.findtext("{*}source", "").strip(), element.findtext("{*}target", "").strip()

    power = _power(root.findtext("{*}meta/{*}unit", "").strip(), builder)
    drawn = any(each.get("coordinatesType", "").strip().lower() == "pixel" for each in root.iterfind(".//{*}nodes"))
    for node in root.iterfind(".//{*}node"):
        where = position(*(node.findtext(f"{{*}}coordinates/{{*}}{axis}") for axis in "xy"))
        builder.add_node(node.get("id", "").strip(), node.get("id"), None if drawn else where)
    for link in root.iterfind(".//{*}links/{*}link"):
        installed = link.findtext("{*}preInstalledModule/{*}capacity", "0")
        modules = [size.text or "" for size in link.iterfind("{*}additionalModules/*/{*}capacity")]
        speed = _speed(installed, modules, power, f"link {show(link.get('id'))}: capacity")
        builder.add_edge(*ends(link), speed, directed=True)
    for demand in root.iterfind(".//{*}demands/{*}demand"):
        place = f"demand {show(demand.get('id'))}: demandValue"
        builder.demands.append((*ends(demand), demand_size(demand.findtext("{*}demandValue"), place)))


def read_sndlib_native(text: str, builder: NetworkBuilder) -> None:
    """Read SNDlib's native format."""
    power = _power(unit[1] if (unit := _NATIVE_UNIT.search(text)) else "", builder)
    section, depth = "", 0
    for number, line in enumerate(text.split("\n"), 1):
        words, place = re.findall(r"[()]|[^\s()]+", line.partition("#")[0]), f"line {number}"
        inside, depth = depth > 0, depth + words.count("(") - words.count(")")
        if not words or words == [")"]:
            continue
        if not inside:
            section = section if words == ["("] else words[0].upper()
        elif section == "NODES":
            builder.add_node(words[0], words[0], position(*words[2:4]) if len(words) > 4 else None)
        elif section in ("LINKS", "DEMANDS"):
            if len(words) < 7 or (words[1], words[4]) != ("(", ")"):
                raise InputError(place, f"expected 'id ( source target )' and then numbers, not {show(line.strip())}")
            if section == "LINKS":
                builder.add_edge(words[2], words[3], _speed(words[5], words[10:-1:2], power, place), True, number)
            else:
                builder.demands.append((words[2], words[3], demand_size(words[6], place)))
    if depth:
        raise InputError("", f"the {section} section has no closing ')'; the file may be cut short")
