"""The manual's examples run: console blocks against a real controller, pycon blocks and docstrings by doctest."""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ryu_app import load_network, parse_network, parse_request
from ryu_app.examples import FOLDERS
from ryu_app.model.documents import parse_text
from tests.running import ROOT, running_controller

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def pages_with(*languages):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, *languages)], ids=lambda page: page.name)


def commands(block):
    """A command starts at '$ ', and runs on through backslashes, open quotes and here-documents."""
    lines = iter(block.splitlines())
    for line in lines:
        if line.startswith("$ "):
            command = line[2:]
            while command.endswith("\\") or command.count("'") % 2:
                command += "\n" + next(lines)
            if marker := re.search(r"<<\s*'?(\w+)", command):
                while not command.endswith(f"\n{marker[1]}"):
                    command += "\n" + next(lines)
            yield command


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in FOLDERS:
        shutil.copytree(ROOT / name, tmp_path / name)
    (tmp_path / ".venv").symlink_to(sys.prefix)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pages_with("console")
def test_commands_work_as_written(page, folder):
    with running_controller("topologies/small.yaml", "--no-switches") as controller:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | {"PATH": path, "PATHFOLD_URL": controller.url, "no_proxy": "127.0.0.1"}
        for command in (command for block in blocks(page, "console") for command in commands(block)):
            script = command.replace("127.0.0.1:8080", f"127.0.0.1:{controller.port}")
            done = subprocess.run(["bash", "-ec", script], env=environment, capture_output=True, text=True, timeout=120)
            assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
            assert not re.search(r'"status": ?[45]\d\d', done.stdout), f"{command}\n{done.stdout}"


@pages_with("pycon")
def test_python_examples_print_what_they_show(page, folder):
    test = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page.name, str(page), 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("name", ["requests.md", "topology.md"])
def test_the_formats_shown_are_valid(name):
    network = load_network(ROOT / "topologies/small.yaml")
    for document in map(parse_text, blocks(ROOT / "docs" / name, "json", "yaml")):
        assert parse_network(document).links if "nodes" in document else parse_request(document, network).id


@pytest.mark.parametrize(
    "source", [p.relative_to(ROOT) for p in sorted(ROOT.glob("ryu_app/**/*.py")) if ">>> " in p.read_text()], ids=str
)
def test_docstring_examples(source):
    failed, attempted = doctest.testmod(importlib.import_module(".".join(source.with_suffix("").parts)))
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        found = page.parent / target if target else page
        assert found.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", found.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
