"""``description``: free text that is shown wherever its request is, and decides nothing."""

import pytest

from ryu_app import InputError, parse_network, parse_request
from tests.api.harness import TOPOLOGY, chain
from tests.api.tenancy import tenants
from tests.switches.rig import Rig

TEXT = "Café <b>Wi-Fi</b>, '100%'\n  second line \x1b[2J\x00 \U0001f642\n"


def test_the_commands_show_it_as_text(pathfold, api):
    shown = pathfold("submit", "-", "--description", TEXT, request=chain("web", description="old")).stdout
    assert "  description: Café <b>Wi-Fi</b>, '100%'\n                 second line \\x1b[2J\\x00 \U0001f642\n" in shown
    assert api.get("/v1/requests/web")["description"] == api.get("/v1/requests/web")["request"]["description"] == TEXT
    pathfold("submit", "-", request=chain("long", 81, 999, description="x" * 1000))
    assert "x" * 57 + "...\n" in pathfold("list").stdout
    for words in (["list"], ["show", "web"], ["history", "web"]):
        shown = pathfold(*words).stdout
        assert "Café <b>Wi-Fi</b>" in shown and "second line \\x1b[2J" in shown, words


def test_update_takes_it_as_typed(pathfold, api):
    assert "description" not in api.submit(chain("web")).json and "DESCRIPTION" not in pathfold("list").stdout
    for text in ("[urgent] {a: b}", "null", "a=b"):
        for words in (["--description", text], [f"description={text}"]):
            pathfold("update", "web", *words)
            assert api.states()["web"]["description"] == text
    pathfold("update", "web", "--description", "")
    assert "description" not in api.states()["web"]


def test_a_tenant_sees_it_in_states_and_events(tmp_path):
    with tenants(tmp_path) as clients:
        assert clients.red.submit(chain("web", description=TEXT)).json["description"] == TEXT
        assert clients.red.submit(chain("web", description="another")).status == 409
        clients.red.call("DELETE", "/v1/requests/web")
        assert [event["description"] for event in clients.red.get("/v1/history")["events"]] == [TEXT, TEXT]


def test_changing_it_sends_no_rule_and_is_stored(tmp_path):
    rig = Rig(state=str(tmp_path / "state.db")).connect()
    try:
        walk = rig.submit("web", 80, chain="firewall", stateful=True, description="old")["realization"]
        rig.run(1)
        rig.changes()
        rig.call(rig.service.update, "web", {"description": TEXT})
        rig.run(1)
        assert not rig.changes() and rig.state("web")["installed"]
        rig.restart()
        assert (rig.state("web")["description"], rig.state("web")["realization"]) == (TEXT, walk)
    finally:
        rig.service.close()


@pytest.mark.parametrize(
    ("value", "cause"),
    [("x" * 1001, "more than 1,000"), (["a"], "put it in quotes"), (True, "must be text"), ("\ud800", "no character")],
)
def test_what_is_not_text_or_too_long_is_refused(value, cause):
    with pytest.raises(InputError, match=f"description: .*{cause}"):
        parse_request(chain("web", description=value), parse_network(TOPOLOGY))
