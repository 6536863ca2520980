import pytest

from tests.switches.rig import Rig


@pytest.fixture
def make_rig(caplog):
    rigs = []

    def make(**settings):
        rigs.append(Rig(**settings))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.service.close()
    assert not [record.exc_text for record in caplog.get_records("call") if record.exc_info]


@pytest.fixture
def rig(make_rig):
    return make_rig().connect()
