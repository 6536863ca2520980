"""A request flows one way: parse, decide, record, compile to rules, send. The imports must too."""

import re
from graphlib import TopologicalSorter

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
    "discovery": {"model", "rules", "service", "switches", "framework"},
    "simulation": {"model", "admission", "plugins"},
}


def imports(path):
    return set(re.findall(r"^\s*(?:from|import) ([\w.]+)", path.read_text(), re.MULTILINE))


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_packages_import_only_what_comes_before(package):
    used = {name for path in (ROOT / "ryu_app" / package).rglob("*.py") for name in imports(path)}
    assert {name.split(".")[1] for name in used if name.startswith("ryu_app.")} <= {package, *MAY_IMPORT[package]}


@pytest.mark.parametrize("package", ["admission", "service"])
def test_no_files_import_each_other_in_a_circle(package):
    """Imports for type checking, and those inside functions, count too."""
    files = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "ryu_app" / package).rglob("*.py")}
    uses = {}
    for name, path in files.items():
        modules = re.findall(r"^\s*from ([\w.]+) import (\w+)", path.read_text(), re.MULTILINE)
        uses[name] = {*imports(path), *map(".".join, modules)} & files.keys()
    assert len(list(TopologicalSorter(uses).static_order())) == len(files) > 30


@pytest.mark.parametrize(
    ("room", "may_import"),
    [("state", set()), ("search", {"state", "_search"}), ("lending", {"state", "search", "policies", "_search"})],
)
def test_the_engines_rooms_import_one_way(room, may_import):
    used = {name for path in (ROOT / "ryu_app/admission" / room).glob("*.py") for name in imports(path)}
    assert {name.split(".")[2] for name in used if name.startswith("ryu_app.admission.")} <= {room, *may_import}


def test_one_module_knows_the_framework():
    for path in (ROOT / "ryu_app").rglob("*.py"):
        if path.name != "framework.py":
            assert not {name.split(".")[0] for name in imports(path)} & {"ryu", "os_ken", "eventlet"}, path


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs/library.md").read_text()
    for name in ryu_app.__all__:
        assert getattr(ryu_app, name).__doc__ and f"`{name}`" in manual, name
