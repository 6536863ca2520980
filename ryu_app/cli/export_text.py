"""The YAML that ``pathfold export`` writes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import yaml


class _Block(dict[str, Any]):
    """A mapping that gets a line for each key."""


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    pass


_Dumper.add_representer(_Block, lambda dumper, keys: dumper.represent_mapping("tag:yaml.org,2002:map", keys, False))


def file_text(documents: Iterable[Mapping[str, Any]]) -> str:
    """Return the YAML file of some requests."""
    whole = _Block(requests=list(map(_Block, documents)))
    return yaml.dump(whole, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
