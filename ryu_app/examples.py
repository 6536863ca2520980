"""Finds the example files: inside an installed package, or beside a checkout's."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

FOLDERS = ("topologies", "request_specs")
MONITORING = Path(__file__).with_name("monitoring")  # the files for Prometheus and Grafana


def example_path(relative: str) -> Path:
    """Return the path of an example file or folder, such as ``topologies/small.yaml``."""
    package = Path(__file__).parent
    installed = package / "example_files"
    return (installed if installed.is_dir() else package.parent) / relative


def example_files() -> Iterator[tuple[Path, Path]]:
    """Yield each example file, with the path that it gets in a user's folder."""
    for name in FOLDERS:
        for source in sorted(example_path(name).rglob("*.yaml")):
            yield source, name / source.relative_to(example_path(name))
    for source in sorted(MONITORING.iterdir()):
        yield source, Path(MONITORING.name, source.name)
