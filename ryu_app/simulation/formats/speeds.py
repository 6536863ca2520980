"""A link's speed as files state it: a number under one of the usual names, or free text such as ``2 x STM-16``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from ryu_app.model import fields
from ryu_app.model.errors import InputError, show

UNITS = {"bit/s": -6, "kbit/s": -3, "Mbit/s": 0, "Gbit/s": 3, "Tbit/s": 6}  # powers of ten of 1 Mbit/s
_POWERS = dict(zip(("", "k", "m", "g", "t"), UNITS.values(), strict=True))

# Attributes' names in lower case, without punctuation or a unit. Of several, the earliest here is read.
_RATE_NAMES = (
    "fwdcap",  # a study adds it to a file of the Topology Zoo, and means it to count
    *("speedraw", "capacity", "bandwidth", "bw", "speed", "ifhighspeed", "ifspeed", "cap", "rate"),
    *("datarate", "bitrate", "linerate", "maxbandwidth", "maxbw", "portspeed", "throughput"),
    "",  # a unit alone, as in a column named Mbps
)
_LABEL_NAMES = ("label", "type", "technology", "note", "description")
_IMPLIED_POWERS = {"speedraw": -6, "ifspeed": -6, "ifhighspeed": 0}
_UNIT = r"([kmgt]|kilo|mega|giga|tera|)(?:bits?|b)(?:ps|s|sec|persec|persecond)?"
_NAME = re.compile(rf"(?:link|edge)?({'|'.join(_RATE_NAMES + _LABEL_NAMES)})(?:(?:in)?{_UNIT})?")
NOTHING = ("", "-", "?", "n/a", "na", "#n/a", "nan", "none", "null", "unknown")

_OC1 = Decimal("51.84")  # Mbit/s; SONET and SDH rates are its multiples
_NAMED_RATES = {
    **{"ds0": "0.064", "ds1": "1.544", "ds2": "6.312", "ds3": "44.736", "ds4": "274.176"},
    **{"t1": "1.544", "t2": "6.312", "t3": "44.736", "t4": "274.176"},
    **{"e1": "2.048", "e2": "8.448", "e3": "34.368", "e4": "139.264"},
    **{"fe": "100", "faste": "100", "fastethernet": "100", "wanphy": "9953.28"},
}
_MULTIPLES = {"": 1, "ten": 10, "twentyfive": 25, "forty": 40, "hundred": 100}
_AMOUNT = r"(?:[0-9]{1,3}(?:,[0-9]{3}){1,3}(?![0-9]|\ ?g)|[0-9]{1,12}(?:[.,][0-9]{1,6})?)"
_START = r"(?<![a-z0-9.,])(?:(?P<copies>[0-9]{1,3}|n)\ ?[x*\u00d7]\ ?)?"
_END = r"(?:\ ?[x*\u00d7]\ ?(?P<times>[0-9]{1,3}))?(?![a-z0-9])"
_FIGURE = re.compile(  # 45 Mbps, 10-33Mbps, 2x10GE, 1000BASE-T
    rf"""{_START}(?<!oc-)(?<!ds-)(?<!stm-)(?<!^-)(?P<amount>{_AMOUNT})
    (?P<range>(?:\ ?(?:[-\u2013~/]|to)\ ?{_AMOUNT}){{0,3}})[ -]?
    (?: (?P<base>g?)base-?[a-z0-9]{{0,4}}
      | (?P<prefix>[kmgt]|kilo|mega|giga|tera|)\ ?(?:bits?(?:/s|/sec|ps)?|(?-i:b)(?:/s|/sec)|bps)
      | (?P<short>(?-i:[MT])|[kg]|meg|gig)(?:(?-i:b)s?|b?-?e|bit-?ethernet|abit-?ethernet)? (?!/s) ){_END}""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)
_CARRIER = re.compile(  # OC-192c, STM-4, DS3, E1, GigE
    rf"""{_START}(?: (?P<sonet>oc|sts|stm)[- ]?(?P<level>[0-9]{{1,4}})c?
      | (?P<named>ds[- ]?[0-4]|(?-i:[ET])-?[1-4]|(?-i:FE)|fast[- ]?e(?:thernet)?|wan[- ]?phy)
      | (?P<multiple>ten|twenty-?five|forty|hundred|)[- ]?(?:ge|gbe|gig[- ]?e|gig(?:abit)?[- ]?ethernet|gigabit)
    ){_END}""",
    re.ASCII | re.IGNORECASE | re.VERBOSE,
)


class Speed(NamedTuple):
    """What a file says of a link's speed: ``amount`` times 10 to the ``power`` Mbit/s."""

    amount: Decimal = Decimal(0)  # 0 where it says nothing that can be read
    power: int | None = 0  # None where it gives no unit
    origin: str = ""  # the attribute that it stands in
    rough: bool = False  # the low end of a range, or a bound
    text: str = ""  # what could not be read


def squeezed(name: str) -> str:
    """Return an attribute's name in lower case, with letters and digits only."""
    return re.sub(r"[\W_]+", "", name[:200]).casefold()


def unit_power(unit: str) -> int | None:
    """Return the power of ten of 1 Mbit/s that a unit is, or None if it is not a known unit of bits.

    >>> unit_power("G"), unit_power("kbit/s"), unit_power("BITSPERSEC"), unit_power("MB/s")
    (3, -3, -6, None)
    """
    found = re.fullmatch(rf"{_UNIT}|([kmgt])", squeezed(unit))
    return _POWERS[(found[1] or found[2] or "")[:1]] if found and not _means_bytes(unit) else None


def _means_bytes(text: str) -> bool:
    return bool(re.search(r"[kKMGT]B(?:/s|ps|\b)", text))


@lru_cache(maxsize=4096)
def _role(attribute: str) -> tuple[int, str, int | None] | None:
    """Return an attribute's rank, its plain name and the unit that it implies, if it may hold a speed."""
    found = _NAME.fullmatch(squeezed(attribute))
    if not found or not (found[1] or found[2] is not None) or _means_bytes(attribute):
        return None
    power = _IMPLIED_POWERS.get(found[1]) if found[2] is None else _POWERS[found[2][:1]]
    return (_RATE_NAMES + _LABEL_NAMES).index(found[1]), found[1], power


def is_rate_attribute(attribute: str) -> bool:
    """Return whether a name is a usual one for a link's speed."""
    role = _role(attribute)
    return role is not None and role[1] in _RATE_NAMES


def link_speed(attributes: Mapping[str, Any], place: str, chosen: str | None = None, strict: bool = False) -> Speed:
    """Return the speed in a link's attributes, or in the ``chosen`` one. Raises InputError naming ``place``.

    A rate that cannot be read is an error where it surely is the speed: if ``strict``, ``chosen`` or a capacity.
    """
    plain = {squeezed(key): key for key in attributes}
    if chosen:
        key = plain.get(squeezed(chosen))
        unit = re.search(rf"(?=[kmgt]b|bps|bits?s){_UNIT}$", squeezed(chosen))
        roles = [((0, "capacity", _POWERS[unit[1][:1]] if unit else (_role(chosen) or (0, "", None))[2]), key)]
    else:
        roles = [(role, key) for key in attributes if (role := _role(key))]
    unread = Speed()
    for (_, name, power), key in sorted(roles, key=lambda each: each[0][0]):
        text = "" if key is None else str(attributes[key]).strip()
        if key is None or text.lower() in NOTHING:
            continue
        if name in _LABEL_NAMES:
            speed = speed_in_text(text)
        else:
            if power is None:
                power = _stated_unit(attributes, plain, key, place)
            try:
                speed = stated_speed(text, power)
            except ValueError as error:
                if strict or name in ("speedraw", "capacity"):
                    raise InputError(f"{place}: {key}", str(error)) from None
                speed = Speed()
        if speed.amount:
            return speed._replace(origin=key)
        unread = unread if unread.text else Speed(text=text)
    return unread


def _stated_unit(attributes: Mapping[str, Any], plain: Mapping[str, str], key: str, place: str) -> int | None:
    """Return the unit that another attribute gives, as ``LinkSpeedUnits`` does for ``LinkSpeed``."""
    for name in (f"{squeezed(key)}units", f"{squeezed(key)}unit", "units", "unit"):
        if name in plain and (unit := str(attributes[plain[name]] or "").strip()):
            if (power := unit_power(unit)) is None and not name.startswith("unit"):
                raise InputError(f"{place}: {plain[name]}", f"must be a unit such as 'Gbit/s', not {show(unit)}")
            return power
    return None


def stated_speed(text: str, power: int | None) -> Speed:
    """Return the speed in a field that holds one, with ``power`` as a bare number's unit. Raises ValueError."""
    try:
        amount = fields.number(text)
    except ValueError:
        if found := re.fullmatch(r"([0-9.]{1,12}) ?[-\u2013] ?[0-9.]{1,12}", text):
            return stated_speed(found[1], power)._replace(rough=True)
        try:
            return Speed(Decimal(str(fields.rate(text))))
        except ValueError:
            if _means_bytes(text) or not (speed := speed_in_text(text)).amount:
                raise
        return speed
    if amount < 0:
        raise ValueError(f"must be at least 0, not {amount}")
    return Speed(Decimal(str(amount)), power)


@lru_cache(maxsize=4096)
def speed_in_text(text: str) -> Speed:
    """Return the speed in a label. A figure counts before a carrier's name, and of several the lowest counts.

    >>> [float(speed_in_text(text).amount) for text in ("45 Mbps DS-3", "OC-192c", "10-33Mbps", "2x10GE", "fibre")]
    [45.0, 9953.28, 10.0, 20000.0, 0.0]
    """
    text = " ".join(text[:200].split())
    found = [(_figure(each), each) for each in _FIGURE.finditer(text)]
    if not found and not _means_bytes(text):
        found = [(_carrier(each), each) for each in _CARRIER.finditer(text)]
    if not found:
        return Speed()
    amounts = {amount * _count(each["copies"]) * _count(each["times"]) for amount, each in found}
    ranged = any(each.groupdict().get("range") or each["copies"] in ("n", "N") for _, each in found)
    bounded = bool(re.search(r"[<>\u2264\u2265]|up to|less than|more than", text, re.IGNORECASE))
    return Speed(min(filter(None, amounts), default=Decimal(0)), rough=len(amounts) > 1 or ranged or bounded)


def _count(text: str | None) -> int:
    return int(text) if text and text.isdecimal() else 1


def _figure(found: re.Match[str]) -> Decimal:
    prefix = (found["base"] or "m") if found["base"] is not None else found["short"] or found["prefix"]
    power = _POWERS[prefix[:1].casefold()]
    grouped = power < 3 and re.fullmatch(r"[1-9][0-9]{0,2}(,[0-9]{3})+", found["amount"])
    whole, _, rest = found["amount"].partition(",")
    return Decimal(whole + ("" if grouped or not rest else ".") + rest.replace(",", "")).scaleb(power)


def _carrier(found: re.Match[str]) -> Decimal:
    if found["sonet"]:
        level = int(found["level"])
        return _OC1 * (max(1, 3 * level) if found["sonet"].casefold() == "stm" else level)
    if found["named"]:
        return Decimal(_NAMED_RATES.get(squeezed(found["named"]), 0))
    return Decimal(1000 * _MULTIPLES.get(squeezed(found["multiple"]), 0))
