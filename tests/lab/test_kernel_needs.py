"""The lab makes do with the modules that the kernel loads by itself, and the doctor says why one would not load."""

import sys

import pytest

from ryu_app.examples import example_path
from ryu_app.lab import doctor
from ryu_app.lab.functions import kernel
from ryu_app.lab.functions.options import FirewallOptions
from ryu_app.lab.layout import Layout
from ryu_app.model.topology import load_network


@pytest.mark.parametrize(("loaded", "family", "suffix"), [(True, "inet", "-br"), (False, "bridge", "-in")])
def test_a_firewall_in_the_wire_does_without_br_netfilter(monkeypatch, loaded, family, suffix):
    monkeypatch.setattr(kernel, "_has_br_netfilter", lambda: loaded)
    layout = Layout(load_network(str(example_path("topologies/small.yaml"))))
    firewall = next(each for each in layout.instances if each.function.name == "firewall")
    rules = kernel.firewall_rules(firewall, FirewallOptions())
    assert rules.startswith(f"table {family} ")
    assert f'iifname {{ "firewall{suffix}"' in rules


@pytest.mark.parametrize(
    ("loader", "cure"),
    [(None, "built with veth"), ("/absent/modprobe", "apt-get install kmod"), (sys.executable, "modprobe -a veth;")],
)
def test_the_doctor_tells_why_a_module_is_not_loaded(monkeypatch, tmp_path, loader, cure):
    if loader:
        (tmp_path / "modprobe").write_text(f"{loader}\n")
    monkeypatch.setattr(doctor, "_LOADER", tmp_path / "modprobe")
    monkeypatch.setattr(doctor, "_basics", list)
    monkeypatch.setattr(doctor, "_works", lambda script: False)
    assert cure in dict(doctor.examine())["veth devices"]
