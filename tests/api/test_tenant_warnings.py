"""A tenant hears that something is wrong where it could be harmed, and nothing of others' hosts."""

import json

from ryu_app.service.switching import Switching
from ryu_app.switches import openflow
from ryu_app.switches.foreign_rules import ForeignRule
from ryu_app.switches.readings import Live
from tests.api.harness import chain
from tests.api.tenancy import tenants

SECRET = "h3 at 10.0.0.3"


class Troubled(Switching):
    def status(self):
        warnings = [{"code": "foreign_rule", "message": SECRET}] * 2
        places = [{"node": "h1"}, {"node": "h3"}, {"link": "h3-s1"}, {"link": "north"}, {"node": "s1"}, {}]
        return super().status() | {
            "switches": [{"name": "s1", "connected": True, "in_step": True, "warnings": warnings}],
            "cabling": [place | {"problem": "wrong_address", "message": SECRET} for place in places],
            "standby_links": ["h1-s1", "h3-s1"],
        }

    def live_rules(self, entry):
        return Live({}, [])

    def foreign_rules(self):
        return {"s1": [ForeignRule(0, 65535, openflow.pattern_of(()), SECRET)]}


def test_a_tenant_sees_its_own_troubles_in_words_of_their_own(tmp_path):
    with tenants(tmp_path, switching=Troubled()) as api:
        api.red.submit(chain("web"))
        question = "/v1/explain?source=h1&destination=h2&dst_port=80"
        status, explained = api.red.get("/v1/status"), api.red.get(question)
        assert [each.get("node") or each["link"] for each in status["cabling"]] == ["h1", "north", "s1"]
        assert status["standby_links"] == ["h1-s1"]
        assert [each["code"] for each in status["switches"][0]["warnings"]] == [explained["stop"]["code"]]
        assert "h3" not in json.dumps([status, explained])
        assert SECRET in api.ops.get(question)["stop"]["message"]
