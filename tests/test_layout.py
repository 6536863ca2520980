"""A request flows one way: parse, decide, record, compile to rules, send. The imports must too."""

import re

import pytest

import ryu_app
from tests.running import ROOT

MAY_IMPORT = {
    "model": set(),
    "admission": {"model"},
    "store": set(),
    "webserver": {"model", "service"},
    "service": {"model", "admission", "store"},
    "rules": {"model", "admission"},
    "switches": {"model", "admission", "service", "rules"},
    "discovery": {"model", "rules", "service", "framework"},
    "simulation": {"model", "admission", "plugins"},
}


def imports(path):
    return set(re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text(), re.MULTILINE))


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_packages_import_only_what_comes_before(package):
    used = {name for path in (ROOT / "ryu_app" / package).rglob("*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in used if name.startswith("ryu_app.")} <= {package, *MAY_IMPORT[package]}


def test_one_module_knows_the_framework():
    for path in (ROOT / "ryu_app").rglob("*.py"):
        if path.name != "framework.py":
            assert not {name.split(".")[0] for name in imports(path)} & {"ryu", "os_ken", "eventlet"}, path


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs/library.md").read_text()
    for name in ryu_app.__all__:
        assert getattr(ryu_app, name).__doc__ and f"`{name}`" in manual, name
