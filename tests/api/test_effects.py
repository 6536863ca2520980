"""What drains and reloads answer, and that their dry runs foretell it."""

from typing import get_args

import pytest

from ryu_app.api.responses.maintenance import Drain, Reload
from ryu_app.service.views.effects import Effect
from ryu_app.store.base import NoStore, StoreError
from tests.api.drains import before_drain
from tests.api.harness import chain, serving
from tests.api.tenancy import status_of, tenants, write_tokens


def foretold(api, method, path, model):
    """Make a call after its dry run, which must give the same answer and leave no trace. Return the effects."""

    def everything():
        return api.states(), api.get("/v1/network"), api.get("/v1/history")

    before = everything()
    preview = api.call(method, f"{path}{'&' if '?' in path else '?'}dry_run=true")
    assert everything() == before
    assert preview.json == api.call(method, path).json
    return [f"{each.id} {each.effect}" for each in model.model_validate_json(preview.body, extra="forbid").effects]


@pytest.mark.parametrize(
    ("case", "drained", "given_back"),
    [
        ("loans", ["loan1 recalled", "loan2 recalled"], []),
        ("fail_open", ["open skips", "open disconnected"], ["open unskipped", "open disconnected"]),
        ("backup", ["safe unprotected"], ["safe protected"]),
        ("tap", ["seen untapped"], ["seen tapped"]),
        ("room", ["first displaced", "next accepted"], []),
        ("move", ["web moved"], []),
    ],
)
def test_a_drain_and_its_end_tell_every_effect(case, drained, given_back):
    with before_drain(case) as (api, part):
        assert foretold(api, "PUT", f"/v1/drains/{part}", Drain) == drained
        assert foretold(api, "DELETE", f"/v1/drains/{part}", Drain) == given_back


def test_a_reload_tells_every_effect_and_its_dry_run_is_refused_alike():
    with before_drain("room") as (api, _):
        api.topology["nodes"]["m2"]["capacity"] = 5
        refusal = api.call("POST", "/v1/reload?dry_run=true").problem(409)
        assert refusal == api.call("POST", "/v1/reload").problem(409)
        assert foretold(api, "POST", "/v1/reload?force=true", Reload) == ["first displaced", "next accepted"]
        assert foretold(api, "POST", "/v1/reload", Reload) == []


def test_a_reload_tells_of_the_loans_that_it_ends():
    with before_drain("loans") as (api, _):
        api.topology["admission"]["lend"] = False
        assert foretold(api, "POST", "/v1/reload", Reload) == ["loan1 recalled", "loan2 recalled"]


def test_a_dry_run_foretells_what_new_tokens_do_and_adopts_none(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 5}) as api:
        assert api.red.submit(chain("web")).status == 202
        write_tokens(api.path, grafana=None)
        assert api.ops.call("POST", "/v1/reload?dry_run=true").json["tokens_changed"]
        assert status_of(api.grafana, "GET", "/v1/status") == 200
        assert foretold(api.ops, "POST", "/v1/reload", Reload) == ["red/web accepted"]


def test_a_move_at_a_price_above_the_benefit_shows_in_the_status(api):
    api.submit(chain("web", benefit=10))
    api.submit(chain("full", 1, 85, avoid=["north"]))
    assert foretold(api, "PUT", "/v1/drains/links/north", Drain) == ["web moved"]
    broken = {each["condition"]: each["requests"] for each in api.get("/v1/status")["broken_conditions"]}
    assert broken["price"] == ["web"]


def test_openapi_gives_the_meaning_of_every_effect(api):
    effect = api.get("/openapi.json")["components"]["schemas"]["RequestEffect"]["properties"]["effect"]
    assert effect["enum"] == list(get_args(Effect))
    assert all(f"- `{name}`: " in effect["description"] for name in effect["enum"])


def test_a_drain_whose_moves_are_not_on_record_does_not_pass_for_undone():
    class FullAfterDrain(NoStore):
        full = False

        def commit(self, batch):
            if self.full:
                raise StoreError("the disk is full")
            self.full = any('"drained"' in body for _, body in batch.events)

    with serving(store=FullAfterDrain()) as api:
        api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n + 1, 0.01) for n in range(1000)]})
        reply = api.call("PUT", "/v1/drains/links/north")
        assert "is on record" in reply.problem(503) and reply.json["outcome"] == "unknown"
