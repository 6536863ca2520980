"""The kinds of value that files and requests share, and how a schema's complaints become InputErrors."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from ryu_app.model.errors import InputError, LimitError, printable, show, unknown
from ryu_app.model.limits import MAX_BENEFIT, MAX_DELAY, MAX_NAME_LENGTH, MAX_NAMES, MAX_RATE, MIN_RATE

_DIGITS = r"[+-]?(?:[0-9]{1,400}(?:\.[0-9]{0,400})?|\.[0-9]{1,400})(?:[eE][+-]?[0-9]{1,3})?"
_NUMBER = re.compile(_DIGITS)
_RATE = re.compile(rf"({_DIGITS})\s*+([kmgt]?)((?:bits?|b)(?:/s|/sec|ps)?)?", re.IGNORECASE)
_DELAY = re.compile(rf"({_DIGITS})\s*+([nu\u00b5\u03bcm]?)s(?:ecs?)?|({_DIGITS})\s*+(nano|micro|milli|)seconds?")
_DELAY_POWERS = {"n": -6, "nano": -6, "m": 0, "milli": 0, "": 3}  # and -3 for each spelling of micro
_SYNONYMS = {"src": "from", "source": "from", "dst": "to", "destination": "to", "sink": "to", "demand": "bandwidth"}
_UNITS = {1: "s sec secs second seconds", 60: "m min mins minute minutes", 3600: "h hour hours", 86400: "d day days"}
_SECONDS = {unit: seconds for seconds, units in _UNITS.items() for unit in units.split()}
COMMA = re.compile("[,;\uff0c\u3001]")  # with the full-width and the ideographic comma
_POWERS = {"": -6, "k": -3, "m": 0, "g": 3, "t": 6}


def tidy(value: float) -> float:
    """Return a whole number as an int, so that JSON shows 50 and not 50.0."""
    return int(value) if abs(value) < 2**53 and value == int(value) else value


def number(value: Any) -> float:
    """Return a finite number given as one or as text. Raises ValueError."""
    if type(value) is int and -(2**53) < value < 2**53:
        return value
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, (float, numbers.Real)):
        raise ValueError(f"must be a number, not {show(value)}")
    if not -1e300 < value < 1e300:  # type: ignore[operator]
        raise ValueError(f"must be a finite number, not {show(value)}")
    return tidy(float(value))


def rate(value: Any) -> float:
    """Return Mbit/s from a number or from text with a unit. Raises ValueError.

    >>> rate("1 Gbit/s"), rate("500k"), rate("10Mbps"), rate(7)
    (1000, 0.5, 10, 7)
    """
    if isinstance(value, str) and not _NUMBER.fullmatch(value.strip()):
        found = _RATE.fullmatch(value.strip())
        if not found or found[2].lower() not in _POWERS:
            raise ValueError(f"must be Mbit/s, or have a unit as in '1 Gbit/s', not {show(value)}")
        if found[3] and found[3][0] == "B" and found[3][1:2].lower() != "i":
            raise ValueError(f"{show(value)} may mean bytes or bits; write the unit as in '10 Mbit/s'")
        value = float(Decimal(found[1]).scaleb(_POWERS[found[2].lower()]))
    result = number(value)
    if result < 0:
        raise ValueError(f"must be at least 0, not {result}")
    if result > MAX_RATE or 0 < result < MIN_RATE:
        raise ValueError(f"{result} Mbit/s is outside 1 bit/s to {MAX_RATE:,.0f} Mbit/s")
    return result


def delay(value: Any) -> float:
    """Return ms, to the nanosecond, from a number or from text with a unit. Raises ValueError.

    >>> delay("250 us"), delay("0.1s"), delay("5ms"), delay(7)
    (0.25, 100, 5, 7)
    """
    if isinstance(value, str) and not _NUMBER.fullmatch(value.strip()):
        if not (found := _DELAY.fullmatch(value.strip().lower())):
            raise ValueError(f"must be ms, or have one of the units s, ms, us and ns, not {show(value)}")
        digits, prefix = found.group(1, 2) if found[1] else found.group(3, 4)
        value = float(Decimal(digits).scaleb(_DELAY_POWERS.get(prefix, -3)))
    result = number(value)
    if not 0 <= result <= MAX_DELAY:
        raise ValueError(f"must be from 0 to {MAX_DELAY:,} ms, not {result:g}")
    return tidy(round(result, 6))


def duration(value: Any) -> float:
    """Return seconds from a number or from text with a unit. Raises ValueError."""
    if isinstance(value, str) and (found := re.fullmatch(r"([^a-z]+)([a-z]+)", value.strip().lower()[:999])):
        if found[2] not in _SECONDS:
            raise ValueError(f"must be seconds, or have one of the units s, min, h and d, not {show(value)}")
        value = number(found[1]) * _SECONDS[found[2]]
    return number(value)


def _capacity(value: Any) -> float:
    if not (result := rate(value)):
        raise ValueError("must be above 0")
    return result


def _positive(value: Any) -> float:
    result = number(value)
    if result <= 0:
        raise ValueError(f"must be above 0, not {result}")
    if not 1 / MAX_BENEFIT <= result <= MAX_BENEFIT:
        raise ValueError(f"must be between {1 / MAX_BENEFIT:g} and {MAX_BENEFIT:g}, not {result:g}")
    return result


def whole(low: int, high: int) -> Callable[[Any], int]:
    """Return a parser of whole numbers from ``low`` to ``high``."""

    def parse(value: Any) -> int:
        if type(value) is int and low <= value <= high:
            return value
        if isinstance(value, str) and re.fullmatch(r"0[0-9]+", value.strip()) and int(value) > 7:
            raise ValueError(f"{show(value)} may be octal or decimal; drop the leading zero")
        result = number(value)
        if result != math.floor(result) or not low <= result <= high:
            raise ValueError(f"must be a whole number from {low} to {high}, not {show(value)}")
        return int(result)

    return parse


def name(value: Any) -> str:
    """Return a name: printable text, trimmed, in Unicode's composed form. Raises ValueError."""
    if not isinstance(value, str):
        if isinstance(value, int) and not isinstance(value, bool) and value.bit_length() < 200:
            return str(value)
        raise ValueError(f"must be a name (text), not {show(value)}")
    text = value.strip()
    if len(text) <= 4 * MAX_NAME_LENGTH:  # composing takes quadratic time, and shortens less than this
        text = unicodedata.normalize("NFC", text)
    if not 0 < len(text) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters, not {len(text)}")
    if printable(text) != text:
        raise ValueError(f"{show(text)} holds a control or invisible character")
    return text


def at_most(limit: int, value: Any) -> Any:
    """Return ``value``, unless it is a list or mapping of more than ``limit`` entries. Raises LimitError."""
    if isinstance(value, (list, tuple, dict)) and len(value) > limit:
        raise LimitError("", f"has more than {limit} entries")
    return value


def name_list(value: Any) -> tuple[str, ...]:
    """Return the names in a list, or the one name given in its place."""
    return tuple(map(name, at_most(MAX_NAMES, value) if isinstance(value, (list, tuple)) else [value]))


def comma_list(text: str) -> list[str]:
    """Return the items of text such as ``firewall, ids``. Raises LimitError if they are too many."""
    items: list[str] = at_most(MAX_NAMES, COMMA.split(text, MAX_NAMES))
    return [item for item in items if item.strip()] or [text]


def is_list_of_names(text: str, info: ValidationInfo) -> bool:
    """Return whether text has commas that divide names, which they do unless the whole is itself a known name."""
    return bool(COMMA.search(text)) and not (info.context and info.context(unicodedata.normalize("NFC", text[:999])))


def _names(value: Any, info: ValidationInfo) -> tuple[str, ...]:
    if isinstance(value, str) and is_list_of_names(value.strip(), info):
        value = comma_list(value)
    names = name_list(value)
    return tuple(dict.fromkeys(names)) if len(names) > 1 else names


def name_keys(value: Any, limit: int = MAX_NAMES) -> Any:
    """Return a mapping with its keys read as names; two spellings of one name are an error."""
    if not isinstance(value, Mapping):
        return value
    result = {}
    for key, item in at_most(limit, value).items():
        if (clean := name(key)) in result:
            raise ValueError(f"duplicate key {show(clean)}")
        result[clean] = item
    return result


def _flag(value: Any) -> bool:
    word = str(value).strip().lower() if isinstance(value, bool | str) else ""
    if word not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"must be true or false, not {show(value)}")
    return word in ("true", "yes", "on")


def keyword(kind: str, *words: str) -> BeforeValidator:
    """Return a validator that accepts one of ``words`` in any letter case."""

    def parse(value: Any) -> str:
        if (word := name(value).lower()) not in words:
            raise ValueError(unknown(kind, name(value), words))
        return word

    return BeforeValidator(parse)


def integer_schema(low: int, high: int) -> dict[str, Any]:
    """Return the JSON Schema of what ``whole(low, high)`` accepts."""
    return {"type": ["integer", "string"], "minimum": low, "maximum": high, "pattern": "^[0-9]+$"}


NAME_SCHEMA = {"type": ["string", "integer"], "minLength": 1, "maxLength": MAX_NAME_LENGTH}
RATE_SCHEMA = {"type": ["number", "string"], "minimum": 0, "maximum": MAX_RATE, "pattern": r"^\s*[0-9.+]"}

Name = Annotated[str, BeforeValidator(name), WithJsonSchema(NAME_SCHEMA)]
Names = Annotated[
    tuple[str, ...],
    PlainValidator(_names),
    WithJsonSchema({"anyOf": [NAME_SCHEMA, {"type": "array", "items": NAME_SCHEMA}]}),
]
Rate = Annotated[float, PlainValidator(rate), WithJsonSchema(RATE_SCHEMA)]
Capacity = Annotated[float, PlainValidator(_capacity), WithJsonSchema(RATE_SCHEMA | {"exclusiveMinimum": 0})]
Delay = Annotated[float, PlainValidator(delay), WithJsonSchema(RATE_SCHEMA | {"maximum": MAX_DELAY})]
Positive = Annotated[
    float,
    PlainValidator(_positive),
    WithJsonSchema({"type": ["number", "string"], "exclusiveMinimum": 0, "maximum": MAX_BENEFIT, "pattern": _DIGITS}),
]
Count = Annotated[int, PlainValidator(whole(1, 10**9)), WithJsonSchema(integer_schema(1, 10**9))]
Flag = Annotated[bool, PlainValidator(_flag), WithJsonSchema({"type": ["boolean", "string"]})]


class Schema(BaseModel):
    """A mapping with fixed keys. Keys match in any letter case, unknown ones are errors, null is absent."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        if not isinstance(data, (dict, Mapping)):
            raise ValueError(f"must be a mapping of keys to values, not {show(data)}")
        known = _keys(cls)
        if data.keys() <= known.keys() and None not in data.values():
            return dict(data)
        result = {}
        for key, value in data.items():
            word = key if key in known else str(key).strip().lower()
            if word not in known:
                if (meant := _SYNONYMS.get(word)) in known:
                    raise ValueError(f"unknown key {word!r}; did you mean {meant!r}?")
                cut = "; inside { }, a value with a comma needs quotes" if value is None else ""
                raise ValueError(unknown("key", str(key), known) + cut)
            if word in result:
                raise ValueError(f"duplicate key {word!r}")
            result[word] = value
        return {key: value for key, value in result.items() if value is not None}


@cache
def _keys(schema: type[BaseModel]) -> dict[str, None]:
    return {field.alias or key: None for key, field in schema.model_fields.items()}


_S = TypeVar("_S", bound=Schema)


def validate(schema: type[_S], data: Any, whole_name: str, is_name: Callable[[str], bool] | None = None) -> _S:
    """Return ``data`` as ``schema``, or raise an InputError for its first fault. ``is_name`` knows the names."""
    try:
        return schema.model_validate(data, context=is_name)
    except ValidationError as error:
        fault = error.errors(include_url=False)[0]
        path = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"])
        field = path.removeprefix(".") or whole_name
        if fault["type"] == "too_long":
            raise LimitError(field, f"has more than {fault['ctx']['max_length']} entries") from None
        if isinstance(cause := fault.get("ctx", {}).get("error"), LimitError):
            raise LimitError(field, cause.cause) from None
        causes = {
            "missing": "is required",
            "list_type": f"must be a list, not {show(fault['input'])}",
            "dict_type": f"must be a mapping, not {show(fault['input'])}",
        }
        raise InputError(field, causes.get(fault["type"], fault["msg"].removeprefix("Value error, "))) from None
