import pytest

from tests.api.harness import serving


@pytest.fixture
def api():
    with serving() as client:
        yield client
