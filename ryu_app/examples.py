"""Finds the example topologies and requests: inside an installed package, or beside a checkout's."""

from __future__ import annotations

from pathlib import Path

FOLDERS = ("topologies", "request_specs")


def example_path(relative: str) -> Path:
    """Return the path of an example file or folder, such as ``topologies/small.yaml``."""
    package = Path(__file__).parent
    installed = package / "example_files"
    return (installed if installed.is_dir() else package.parent) / relative
