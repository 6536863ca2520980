"""A reason of code ``capacity`` is true: ample capacity on its ``resources`` gets the request in."""

import copy
import json
import os
import random
from collections import Counter
from contextlib import closing, suppress

from ryu_app import InputError, parse_network
from ryu_app.admission.state.outages import parts_of
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.exceptions import NotServableError
from ryu_app.service.service import Service
from ryu_app.store.base import NoStore
from tests import random_cases
from tests.api.harness import chain, serving
from tests.api.tenancy import tenants
from tests.service import mixed_calls

AMPLE = 10**6
HARD_SEEDS = (1205, 1258, 1272, 1437)  # a backup's search misses a fit; a long search's reason grows old
SEEDS = [*range(*map(int, os.environ.get("REASON_SEEDS", "0 24").split())), *HARD_SEEDS]
CHAINS = (*mixed_calls.CHAINS, "(a | b) (r | nat)?", "a a", "(a | b)+ copy", "b a b")


def draw_topology(rng):
    """The mixed test's network with uneven capacities, and at times with two hosts on one port."""
    document = mixed_calls.topology(rng, lend=False, legs=rng.random() < 0.3)
    for link in document["links"]:
        link["capacity"] = rng.choice((8, 20, 40, 40, 100))
    for name in ("m1", "m2"):
        document["nodes"][name]["capacity"] = rng.choice((10, 30, 70))
    if rng.random() < 0.4:
        document["nodes"]["h4"] = {"kind": "host", "vlan": 7}
        shared = next(link for link in document["links"] if link["ends"][0] == "h3")
        shared["ports"] = {"s2": 40}
        document["links"].append({"ends": ["h4", "s2"], "capacity": rng.choice((8, 20)), "ports": {"s2": 40}})
    for link, name in zip(document["links"], parse_network(document).links, strict=True):
        link["id"] = name
    return document


def draw_request(rng, number, document):
    """A request with no benefit, so that price is never in its way."""
    request = mixed_calls.draw_request(rng, number)
    for key in ("benefit", "tenant", "ttl"):
        request.pop(key, None)
    if "chain" in request and "fail_open" not in request:
        request["chain"] = rng.choice(CHAINS)
    if "h4" in document["nodes"] and rng.random() < 0.3:
        request["from"] = "h4"
    return request


def enlarged(document, names):
    document = copy.deepcopy(document)
    parts = {link["id"]: link for link in document["links"]} | document["nodes"]
    for name in names:
        parts[name]["capacity"] = AMPLE
    return document


class Trial:
    """A service after seeded arrivals and drains. Every fourth has free pr-graphs, and servers with several links."""

    def __init__(self, seed):
        rng = random.Random(seed)
        self.rng, self.has_graphs = rng, seed % 4 == 3
        self.document = random_cases.random_network(rng).to_dict() if self.has_graphs else draw_topology(rng)
        self.service = Service(lambda old: parse_network(self.document, previous=old), NoStore(), WireConstraints)
        for number in range(14):
            with suppress(InputError):
                self.service.submit(self.request(number))
            if rng.random() < 0.1:
                kind, names = rng.choice(list(parts_of(self.service.network).items()))
                self.service.drain(kind, rng.choice(sorted(names)), drained=True)

    def request(self, number):
        if not self.has_graphs:
            return draw_request(self.rng, number, self.document)
        request = json.loads(random_cases.random_request(self.rng, self.service.network, f"r{number}").document)
        del request["benefit"]
        source, *sinks = self.rng.sample(["h1", "h2", "h3"], 3)
        if "graph" in request:
            request["graph"]["vertices"] |= {"s": {"at": [source]}, "t": {"at": sinks}}
        else:
            request |= {"from": source, "to": sinks}
        return request | {"match": {"protocol": "udp", "dst_port": 1000 + number}}

    def close(self):
        self.service.close()

    def keep_only(self, wanted):
        """End the other waiting requests, which would take the new room first."""
        for state in self.service.standby(1000)["requests"]:
            if state["id"] != wanted:
                self.service.depart(state["id"])

    def enlarge(self, names, wanted=None):
        """Return False if another request has taken room first, for a lost share, a tap or a backup."""
        self.document = enlarged(self.document, names)
        return all(each["id"] == wanted for each in self.service.reload()["effects"])

    def go_back_to(self, document):
        self.document = document
        self.service.reload(force=True)
        self.keep_only(None)


def is_short(reason):
    assert bool(reason.get("resources")) == (reason["code"] == "capacity"), reason
    assert reason["code"] != "capacity" or f" {reason['resources'][0]} " in reason["message"], reason
    return reason["code"] == "capacity"


def features(trial, request):
    found = {key for key in ("split", "protect", "reply_bandwidth", "max_delay", "avoid", "graph") if key in request}
    found |= {word for word in ("copy", "|") if word in request.get("chain", "")}
    found |= {"shared port"} if request.get("from") == "h4" else set()
    found |= {"last resort" for link in trial.document["links"] if link.get("last_resort")}
    return found | {trial.document["duplex"], *["outage"] * bool(trial.service.status()["drained"])}


def test_ample_capacity_on_a_reasons_resources_gets_the_request_in():
    tally = Counter()
    for seed in SEEDS:
        with closing(Trial(seed)) as trial:
            service, rng = trial.service, trial.rng
            waiting = service.standby(1)["requests"]  # one that was displaced comes first
            trial.keep_only(waiting and waiting[0]["id"])
            for state in service.standby(1)["requests"]:
                if is_short(state["reason"]):
                    original = trial.document
                    if trial.enlarge(state["reason"]["resources"], state["id"]):
                        assert service.request(state["id"])["state"] == "accepted", (seed, state["reason"])
                        tally["displaced" if state["displaced"] else "waiting"] += 1
                    trial.go_back_to(original)
            trial.keep_only(None)

            for number in range(100, 106):
                request, original = trial.request(number), trial.document
                active = [entry.id for entry in service.entries()[1] if entry.request.action != "drop"]
                target = rng.choice(active) if active and number > 104 else None
                if not is_short(reason := ask(service, request, target)):
                    continue
                if trial.enlarge(reason["resources"]):
                    assert ask(service, request, target) == {"code": None}, (seed, request, reason)
                    tally.update(["update"] if target else features(trial, request))
                    tally["several"] += len(reason["resources"]) > 1
                trial.go_back_to(original)
    assert len(tally) == 17, tally


def ask(service, request, target):
    """Return why a request would wait, or why the request ``target`` could not get thrice its bandwidth."""
    try:
        if target:
            service.update(target, {"bandwidth": 3 * request.get("bandwidth", 5)}, dry_run=True)
            return {"code": None}
        return service.submit(request, dry_run=True).state.get("reason") or {"code": None}
    except NotServableError as error:
        return error.reason._asdict()
    except InputError:
        return {"code": "invalid"}


def test_a_reason_names_all_that_is_short_and_no_more():
    with serving() as api:
        assert api.submit(chain("first", bandwidth=300)).json["state"] == "accepted"
        assert api.submit(chain("small", 81, 150)).json["reason"]["resources"] == ["m1"]
        reason = api.submit(chain("large", 82, 300)).json["reason"]
        assert reason["resources"] == ["m1-s2", "m1"] and reason["message"].endswith("; also short: m1")
        assert api.get("/v1/requests/large")["reason"] == reason
        assert "resources" in api.get("/openapi.json")["components"]["schemas"]["Reason"]["properties"]


def test_a_tenant_is_not_told_what_is_short(tmp_path):
    with tenants(tmp_path) as api:
        api.red.submit(chain("small"))
        replies = [api.red.submit(chain("large", 81, 500), query) for query in ("?dry_run=true", "")]
        replies.append(api.red.call("PATCH", "/v1/requests/small", {"bandwidth": 500}))
        replies.append(api.red.call("PUT", "/v1/requests/small", chain("small", bandwidth=500)))
        replies.append(api.red.call("PUT", "/v1/requests", {"requests": [chain("small", bandwidth=500)]}))
        for path in ("requests", "requests/large", "standby", "explain?source=h1&destination=h2&dst_port=81"):
            replies.append(api.red.call("GET", f"/v1/{path}"))
        assert sum(b'"capacity"' in reply.body for reply in replies) >= 7
        assert not [reply.body for reply in replies if b"resources" in reply.body or b"short" in reply.body]
        assert "m1" in api.ops.get("/v1/requests/red%2Flarge")["reason"]["resources"]
