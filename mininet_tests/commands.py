"""Runs ``pathfold`` as a user does, and finds what a lab has left on the machine."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from mininet_tests.harness import PATIENCE, unique_name

PATHFOLD = [sys.executable, "-m", "ryu_app"]
MANUAL = Path(__file__).parent.parent / "docs/middleboxes.md"


def pathfold(*words, **options):
    command = [*PATHFOLD, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=4 * PATIENCE, **options)


@contextmanager
def started(*words, environment=None, **options):
    """Yield a running command. Its ``mark`` is in the environment of every process that it starts."""
    mark = unique_name()
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    environment = os.environ | (environment or {}) | {"PATHFOLD_TEST_MARK": mark}
    with subprocess.Popen([*PATHFOLD, *map(str, words)], env=environment, **streams | options) as process:
        process.mark = mark
        try:
            yield process
        finally:
            process.terminate()


def read_until(process, text):
    """Return a command's output up to the line that holds ``text``."""
    output = ""
    while text not in output:
        line = process.stdout.readline()
        assert line, f"it ended without saying {text!r}:\n{output}"
        output += line
    return output


def descendants(process):
    """Return the command lines of the living processes that a command has started, and its own."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if process.mark.encode() in (folder / "environ").read_bytes():
                found.append((folder / "cmdline").read_text())
    return found


def save_manual_files(folder):
    """Write out each block of the middlebox page that names itself in a comment."""
    for block in re.findall(r"^```\w+\n(.*?)^```", MANUAL.read_text(), re.DOTALL | re.MULTILINE):
        if name := re.search(r"^# (\w+\.\w+)$", block, re.MULTILINE):
            (folder / name[1]).write_text(block)


def blocks(text, language):
    """Return a page's blocks of one language."""
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def on_lab(script, name):
    """Return a page's commands, turned to the test's own lab."""
    return re.sub(r"pathfold lab (\w+)", rf"pathfold lab \1 --name {name}", script)


def reader_environment(**more):
    """Return the environment of a reader who has activated this Python's venv."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "no_proxy": "127.0.0.1", **more}
