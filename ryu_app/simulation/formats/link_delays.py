"""A link's delay as files give it: stated, as a distance, or by the coordinates of its ends."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ryu_app.model import fields
from ryu_app.simulation.formats.speeds import NOTHING, squeezed

KM_PER_MS = 200  # light in fibre
_EARTH_RADIUS = 6371.0  # km
# The ms that one of each unit stands for.
_TIMES = {"s|secs?|seconds?": 1e3, "ms|msecs?|milliseconds?": 1, "[u\u03bc]s(?:ecs?)?|microseconds?": 1e-3, "ns": 1e-6}
_LENGTHS = {
    "km|kms|kilomet(?:er|re)s?": 1 / KM_PER_MS,
    "m|met(?:er|re)s?": 1e-3 / KM_PER_MS,
    "mi|miles?": 1.609344 / KM_PER_MS,
}
# Names in the order of preference, with their units, a bare number's, and the share that is one way.
_KINDS = (
    ("(?:oneway|propagation|prop)?(?:delay|latency)", _TIMES, 1, 1),
    ("rtt|roundtrip(?:time|delay)?", _TIMES, 1, 0.5),
    ("(?:fib(?:er|re)|cable|route)?(?:distance|dist|length)|(?=km$|miles$)", _LENGTHS, 1 / KM_PER_MS, 1),
)
_VALUE = re.compile(r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)(e[+-]?[0-9]{1,3})?\s*([^\W\d]*)")
_NEARLY = re.compile("delay|latency")  # a name that starts so, and goes on with no known unit

Position = tuple[float, float]  # longitude and latitude, in degrees


class Delay(NamedTuple):
    """What a file says of a link's delay. ``text`` is what could not be read."""

    ms: float | None = None
    origin: str = ""  # the attribute that it stands in, or comes from
    text: str = ""


class _Role(NamedTuple):
    rank: int
    units: Mapping[str, float]
    bare: float
    share: float


def _unit(units: Mapping[str, float], word: str) -> float | None:
    return next((ms for pattern, ms in units.items() if re.fullmatch(pattern, word)), None)


@lru_cache(maxsize=4096)
def _role(attribute: str) -> _Role | None:
    for rank, (names, units, bare, share) in enumerate(_KINDS):
        pattern = rf"(?:link|edge)?(?:{names})(?:in)?({'|'.join(units)}|)\1?"  # a row of units may repeat it
        if found := re.fullmatch(pattern, squeezed(attribute)):
            return _Role(rank, units, _unit(units, found[1]) or bare, share)
    return None


def is_delay_attribute(attribute: str, chosen: str | None = None) -> bool:
    """Return whether a name is the ``chosen`` one or, with none chosen, a usual one for a delay or a distance."""
    return squeezed(attribute) == squeezed(chosen) if chosen else _role(attribute) is not None


def link_delay(attributes: Mapping[str, Any], chosen: str | None = None) -> Delay:
    """Return the one-way delay that a link's attributes give, or the ``chosen`` one.

    >>> [link_delay(each).ms for each in ({"Latency (us)": 250}, {"rtt": "8 ms"}, {"dist": 100, "cost": 3})]
    [0.25, 4, 0.5]
    """
    keys = [key for key in attributes if is_delay_attribute(key, chosen)]
    roles = {key: _role(key) or _Role(0, _TIMES | _LENGTHS, 1, 1) for key in keys}
    unread = Delay(text=next((key for key in attributes if not keys and _NEARLY.match(squeezed(key))), ""))
    for key, role in sorted(roles.items(), key=lambda each: each[1].rank):
        if (text := str(attributes[key]).strip()[:200]).lower() in NOTHING:
            continue
        found = _VALUE.fullmatch(text.casefold())
        if found and (unit := _unit(role.units, found[3]) if found[3] else role.bare):
            try:
                return Delay(fields.delay(float(found[1] + (found[2] or "")) * unit * role.share), key)
            except ValueError:
                pass
        unread = unread if unread.text else Delay(text=text)
    return unread


def position(longitude: Any, latitude: Any) -> Position | None:
    """Return two coordinates as numbers, if they are."""
    try:
        return fields.number(longitude), fields.number(latitude)
    except ValueError:
        return None


def node_position(attributes: Mapping[str, Any]) -> Position | None:
    """Return a node's longitude and latitude. ``x``, ``y`` and ``pos`` are left alone, since drawings use them."""
    plain = {squeezed(key): value for key, value in attributes.items()}
    longitude, latitude = (
        next((plain[name] for name in names if name in plain), None)
        for names in (("longitude", "lon", "lng", "long"), ("latitude", "lat"))
    )
    return position(longitude, latitude)


def on_earth(place: Position) -> bool:
    """Return whether coordinates can be degrees."""
    return abs(place[0]) <= 180 and abs(place[1]) <= 90


def delay_between(one: Position, other: Position) -> float:
    """Return the ms that light in fibre takes along the great circle between two places.

    >>> delay_between((0, 0), (90, 0))
    50.037717
    """
    (east, north), (far_east, far_north) = (map(math.radians, place) for place in (one, other))
    haversine = math.sin((far_north - north) / 2) ** 2
    haversine += math.cos(north) * math.cos(far_north) * math.sin((far_east - east) / 2) ** 2
    return fields.delay(2 * _EARTH_RADIUS * math.asin(min(1, math.sqrt(haversine))) / KM_PER_MS)
