"""Every test here needs a machine that can run the lab. In CI, one that cannot is a failure."""

import importlib.util
import os

import pytest

from mininet_tests.harness import FRAMEWORKS, start_lab
from ryu_app.lab.doctor import obstacles


def _unavailable(why):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


@pytest.fixture(scope="session", autouse=True)
def _lab_can_run():
    if found := obstacles():
        _unavailable(f"the lab needs {found[0].needs}: {found[0].remedy}")


@pytest.fixture(scope="session")
def ryu():
    """The name of the framework that only scripts/setup installs."""
    if importlib.util.find_spec("ryu") is None:
        _unavailable("Ryu is not installed: run scripts/setup")
    return "ryu"


@pytest.fixture(scope="module", params=FRAMEWORKS)
def framework(request):
    """Runs a module's tests under real ryu-manager, then on os-ken."""
    return request.getfixturevalue("ryu") if request.param == "ryu" else request.param


@pytest.fixture(scope="module")
def shared_lab(request, framework):
    """A lab of the test module's TOPOLOGY."""
    with start_lab(request.module.TOPOLOGY, framework) as lab:
        lab.idle_tables = lab.tables()
        yield lab


@pytest.fixture
def lab(shared_lab):
    """The module's lab. After each test all requests leave, and the switches must hold nothing of them."""
    yield shared_lab
    shared_lab.close()
    shared_lab.leave_all()
    shared_lab.settle()
    assert shared_lab.tables() == shared_lab.idle_tables
    assert "Traceback" not in shared_lab.log()
