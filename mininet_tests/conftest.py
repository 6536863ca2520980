"""Every test here needs a machine that can run the lab. In CI, one that cannot is a failure.

All run on Ryu, or on the framework that PATHFOLD_FRAMEWORK names. Those marked ``smoke`` run on the other one too.
Those marked ``kernel`` run only if PATHFOLD_LAB_DATAPATH asks for the kernel's datapath.
"""

import importlib.util
import os

import pytest

from mininet_tests.harness import FRAMEWORKS, start_lab
from ryu_app.lab.doctor import obstacles
from ryu_app.lab.system import stretched

FIRST_FRAMEWORK = os.environ.get("PATHFOLD_FRAMEWORK") or FRAMEWORKS[0]
ON_KERNEL = os.environ.get("PATHFOLD_LAB_DATAPATH") == "kernel"


def pytest_collection_modifyitems(config, items):
    """Deselect what is not for this framework or datapath, and stretch each test's time limit."""
    left_out = set()
    for item in items:
        if not item.nodeid.startswith(f"{__package__}/"):
            continue
        framework = item.callspec.params.get("framework") if hasattr(item, "callspec") else None
        if framework not in (None, FIRST_FRAMEWORK) and not item.get_closest_marker("smoke"):
            left_out.add(item)
        if item.get_closest_marker("kernel") and not ON_KERNEL:
            left_out.add(item)
        own = item.get_closest_marker("timeout")
        seconds = own.args[0] if own else config.getoption("timeout") or config.getini("timeout")
        item.add_marker(pytest.mark.timeout(stretched(float(seconds))), append=False)
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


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
    """Real ryu-manager, then os-ken."""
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
