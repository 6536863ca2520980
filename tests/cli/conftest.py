import json

import pytest
from click.testing import CliRunner

from ryu_app.cli import main
from tests.api.harness import serving


@pytest.fixture
def pathfold(monkeypatch):
    """Run the command in this process, and check its exit status. A ``request`` goes to standard input."""
    for name in ("TOKEN", "CACERT"):
        monkeypatch.delenv(f"PATHFOLD_{name}", raising=False)

    def run(*arguments, status=0, request=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), json.dumps(request), catch_exceptions=False)
        assert status is None or result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def api(monkeypatch):
    with serving() as client:
        monkeypatch.setenv("PATHFOLD_URL", client.url)
        yield client
