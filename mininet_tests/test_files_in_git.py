"""docs/files-in-git.md as one script, with a real lab and a real Prometheus. It runs on one framework."""

import os
import re
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

from mininet_tests.commands import blocks, on_lab, reader_environment
from mininet_tests.harness import unique_name
from ryu_app.lab.system import stretched

PAGE = (Path(__file__).parent.parent / "docs/files-in-git.md").read_text()


def run_page(folder):
    """Return what the page's commands print. Prometheus gets a free port, and looks every second."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = on_lab("".join(blocks(PAGE, "sh")), unique_name()).replace(":9090", f":{port}")
    script = script.replace("\nprometheus ", "\nsed -i 's/interval: 15s/interval: 1s/' monitoring/*.yaml\nprometheus ")
    options = {"cwd": folder, "env": reader_environment(), "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["bash", "-ec", script], text=True, start_new_session=True, **options) as shell:
        try:
            output, _ = shell.communicate(timeout=stretched(200))
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
    assert shell.returncode == 0, output
    return output


def test_the_page_works_as_written(tmp_path):
    output = rest = run_page(tmp_path)
    for shown in blocks(PAGE, "text"):
        _, found, rest = rest.partition(shown)
        assert found, f"{shown}is missing from:\n{output}"
    used, reserved = re.search(r"^REQUEST .*\nstaff-out +([\d.]+) +0 +(\d+)", output, re.MULTILINE).groups()
    assert 0.1 < float(used) < 2.5 and reserved == "220"
    assert 'alertname="PathfoldRequestsDisplaced", alertstate="firing"' in output
    assert "exit status 1" in output
    assert re.search("Walk +staff > firewall@fw2 > nat@gateway > isp1", output)
    assert "warning" not in output.lower()
