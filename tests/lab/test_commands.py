"""What ``lab``, ``doctor`` and ``demo`` say where no lab can run, or none is up."""

import json
import os
import shutil

import pytest
from click.testing import CliRunner

from ryu_app.cli import main
from ryu_app.examples import example_path

SMALL = str(example_path("topologies/small.yaml"))


def pathfold(*words):
    return CliRunner().invoke(main, words, catch_exceptions=False)


@pytest.fixture
def no_root(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)


def test_doctor_names_what_is_missing_and_its_package(no_root, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda program, path: None if program == "ovsdb-server" else program)
    told = pathfold("doctor")
    assert told.exit_code == 1
    assert "missing  ovsdb-server: apt-get install openvswitch-switch" in told.output
    report = json.loads(pathfold("doctor", "--json").output)
    assert not report["ready"]
    assert [check["remedy"] for check in report["checks"] if not check["met"]] == [
        "run the command with sudo",
        "apt-get install openvswitch-switch",
    ]


def test_lab_up_without_root_says_so(no_root):
    told = pathfold("lab", "up", SMALL)
    assert told.exit_code == 1
    assert "needs root" in told.output


@pytest.mark.parametrize("name", ["../x", "", "a b", "x" * 41])
def test_a_name_cannot_leave_the_labs_folder(name):
    told = pathfold("lab", "up", SMALL, "--name", name)
    assert told.exit_code == 2
    assert "--name: must be" in told.output


def test_a_bad_option_stops_the_lab_before_it_starts(tmp_path):
    path = tmp_path / "topology.yaml"
    path.write_text("nodes: {m1: {kind: server, capacity: 1, functions: {ids: {options: {acton: drop}}}}}")
    told = pathfold("lab", "up", str(path))
    assert told.exit_code == 2
    assert f"{path}: nodes.m1.functions.ids.options: unknown key 'acton'; did you mean 'action'?" in told.output


def test_exec_needs_a_lab():
    told = pathfold("lab", "exec", "--name", "never-started", "h1", "--", "true")
    assert told.exit_code == 1
    assert "no lab named 'never-started' is up" in told.output or "only root" in told.output


def test_without_root_the_demo_says_why_and_shows_the_decisions(no_root):
    told = pathfold("demo")
    assert told.exit_code == 0, told.output
    story = ["needs root", '"web" is accepted', '"backup" is on standby: ', "link south", '"backup" is accepted']
    places = [told.output.index(words) for words in story]
    assert places == sorted(places)
    assert "TCP" not in told.output
    assert "No packet was sent." in told.output
