"""A cold start must come to the very state that was left, and refuse records that hold more than it knows."""

import random
import re
from contextlib import closing, suppress

import pytest

from ryu_app import InputError, parse_network
from ryu_app.model.request_schema import RequestSchema
from ryu_app.rules import policing, walk
from ryu_app.rules.compiler import has_walk
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.records.entries import from_record, to_record
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.store.base import Contents, NoStore, StoreError
from ryu_app.store.sqlite import open_store
from ryu_app.switches.openflow_switching import OpenFlowSwitching
from tests.switches.rig import PACKETS

HOSTS = ["h1", "h2", "h3", 'h},{"é]']
# Values for each key that a request may have beside its benefit, hosts and bandwidth.
OPTIONS = {
    "id": [None],
    "description": ["The shop", "zwei\nZeilen, größer"],
    "chain": ["", "f", "g f", "nat", ["f", "g"], "f? g", "f tap"],
    "load": [0.5, 0],
    "avoid": [["north"]],
    "symmetric": [False],
    "protect": [True],
    "max_delay": [500],
    "tenant": ["red"],
    "fail_open": [["f"]],
    "ttl": [10**6],
    "borrow": [False],
    "reply_bandwidth": [3],
    "while_waiting": ["drop"],
    "action": ["drop"],
    "stateful": [True],
    "split": [2, 3],
}


def network_for(seed):
    functions = {"f": {"delay": seed % 2}, "g": {}, "nat": {"mode": "routed", "snat": "192.0.2.0/24"}}
    nodes = {name: {"kind": "switch"} for name in ("s1", "s2", "s3")} | {name: {"kind": "host"} for name in HOSTS}
    nodes |= {name: {"kind": "server", "capacity": 300, "functions": functions} for name in ("m1", "m2")}
    nodes["m3"] = {"kind": "server", "capacity": 300, "functions": {"tap": {"mode": "tap"}}}
    ends = [*zip([*HOSTS, "m1", "m2", "m3"], ["s1", "s2", "s1", "s3", "s1", "s2", "s3"], strict=True)]
    links = [{"ends": list(pair), "capacity": 900} for pair in [*ends, ("s1", "s3"), ("s2", "s3")]]
    links.append({"id": "north", "ends": ["s1", "s2"], "capacity": 900})
    admission = {"policy": "greedy" if seed % 2 else "accstdby", "max_path": 6, "max_density": 2000}
    return parse_network(
        {"nodes": nodes, "links": links, "duplex": ["shared", "full"][seed % 2], "admission": admission}
    )


def random_body(rng, number):
    source, sink = rng.sample(HOSTS[:2] if rng.random() < 0.5 else HOSTS, 2)
    ports = rng.choice([number + 1] * 4 + [f"{number + 1}-{number + 9}", f"{number + 1},60000"])
    match = {"protocol": rng.choice(["tcp", "udp"]), rng.choice(["dst_port"] * 3 + ["src_port"]): ports}
    match |= rng.choice([{}] * 5 + [{"dscp": 46}, {"ip_version": 6}, {"src_ip": "10.0.0.1"}])
    body = {"id": rng.choice(["r{}"] * 8 + ['"{}"', "ü {}"]).format(number), "from": source, "to": sink, "match": match}
    body |= {"benefit": rng.choice([0.01, 700, 1234.5, 1e17]), "bandwidth": rng.choice([0, 1, 1, 1, 2.5, 9])}
    for key, values in OPTIONS.items():
        if key in RequestSchema.model_fields and rng.random() < (0.8 if key == "chain" else 0.05):
            body[key] = rng.choice(values)
    if "action" in body:
        return {key: body[key] for key in ("id", "from", "to", "match", "action")}
    if rng.random() < 0.05:  # demands that fall on the way, which takes more meters
        vertices = {"s": {"at": body.pop("from")}, "a": {"function": "f"}, "t": {"at": body.pop("to")}}
        edges = [{"from": "s", "to": "a", "demand": 2}, {"from": "a", "to": "t", "demand": 1}]
        body = {key: body[key] for key in ("id", "benefit", "match")} | {
            "graph": {"vertices": vertices, "edges": edges}
        }
    return body


def make_history(service, seed):
    rng = random.Random(seed)
    for number in range(600):
        with suppress(InputError):
            made = service.submit(random_body(rng, number)).state["id"]
            if rng.random() < 0.1:
                service.depart(made)
        if number in (200, 400):
            service.drain("link", "north", number == 200)


def loads_of(service):
    state = service.network_state()
    return [(part["id"], part.get("load"), part.get("backup_load")) for part in state["nodes"] + state["links"]]


@pytest.fixture(scope="module", params=[0, 1])
def left(request, tmp_path_factory):
    """The network, entries, records and loads that a controller leaves after arrivals, departures and drains."""
    network, path = network_for(request.param), tmp_path_factory.mktemp("cold") / "db"
    with closing(Service(lambda _: network, open_store(path), WireConstraints)) as service:
        make_history(service, request.param)
        live, loads = service.entries()[1], loads_of(service)
    with closing(open_store(path)) as store:
        return network, live, store.load().requests, loads


@pytest.fixture
def history(left):
    return left[:3]


def restarted(network, records):
    store = NoStore()
    store.load = lambda: Contents({}, records, [])
    return closing(Service(lambda _: network, store, WireConstraints))


def test_the_options_above_are_all_that_a_request_has():
    keys = {field.alias or name for name, field in RequestSchema.model_fields.items()}
    assert keys - OPTIONS.keys() == {"benefit", "from", "to", "bandwidth", "graph", "match"}


def test_the_entries_that_are_read_are_those_that_were_live(history):
    network, live, records = history
    entries = [from_record(record, network) for record in records]
    assert entries == live
    assert [to_record(entry) for entry in entries] == list(records)  # as text, in which 1 is not 1.0


def test_entries_that_are_read_share_their_parts(history):
    network, live, records = history
    record = next(each for each, entry in zip(records, live, strict=True) if entry.accepted and '"g f"' in each[1])
    one, other = from_record(record, network), from_record(record, network)
    assert one.realization.stops[1] is other.realization.stops[1]
    assert one.realization.segments[0].links is other.realization.segments[0].links
    assert one.request.graph.vertices[1] is other.request.graph.vertices[1]


def test_a_restart_has_the_entries_and_the_loads_that_were_left(left):
    network, live, records, loads = left
    with restarted(network, records) as service:
        assert service.entries()[1] == live and loads_of(service) == loads


def test_arrivals_after_a_restart_take_no_tag_or_meter_that_is_in_use(history):
    network, _, records = history
    rng = random.Random(7)
    with restarted(network, records) as service:
        for number in range(1000, 1100):
            with suppress(InputError):
                service.submit(random_body(rng, number) | {"id": f"new{number}"})
        accepted = [entry for entry in service.entries()[1] if has_walk(entry)]
    assert any("new" in entry.id for entry in accepted)
    taken = [entry.allocation.tag for entry in accepted]
    for entry in accepted:
        policers = policing.policers(network, entry.request, entry.realization)
        taken += zip([policer.switch for policer in policers], entry.allocation.meters, strict=True)
    assert len(set(taken)) == len(taken)


def test_the_reconciler_assumes_that_each_entry_is_on_its_switches(history):
    network, live, _ = history
    accepted = [entry for entry in live if has_walk(entry)]
    switching = OpenFlowSwitching(Runtime(), PACKETS)
    switching.load(network, accepted)
    switching.reconciler.step()
    for dpid, switch in switching.reconciler.switches.items():
        expected = sorted(
            entry.id
            for entry in accepted
            if any(dpid in walk.datapaths(network, each) for each in entry.realization.walks)
        )
        assert sorted(each.id for each in switch.deployments()) == expected and switch.users == len(expected) > 0


def test_an_unknown_key_at_any_depth_is_refused(history):
    network, _, records = history
    seq, *texts = next(
        each
        for each in records
        if re.search(r'"id":"r\d+".*"from":\["h\d"\],"to":\["h\d"\].*"g f".*"dst_port":\[', each[1])
        and "tag" in each[2]
    )
    from_record((seq, *texts), network)  # what this leaves in the caches must let nothing through
    for part, text in enumerate(texts):
        for at in (found.start() for found in re.finditer(r'(?<=\{)(?=")|(?=,"\w+":)|(?=\})', text)):
            key = '"novel":1,' if text[at] == '"' else ',"novel":1'
            changed = [*texts[:part], text[:at] + key + text[at:], *texts[part + 1 :]]
            with pytest.raises(StoreError, match="novel"):
                from_record((seq, *changed), network)


@pytest.mark.parametrize(
    "value", ['"dst_port":[9,65536]', '"dst_port":[9,8]', '"dst_port":[0,8]', '"benefit":0', '"benefit":1e19']
)
def test_a_value_out_of_range_is_refused_likewise(history, value):
    network, _, records = history
    record = next(
        each for each in records if re.search(r'"id":"r\d+".*"from":\["h\d"\],"to":\["h\d"\].*"dst_port":\[', each[1])
    )
    document = re.sub(value.partition(":")[0] + r":(\[.*?\]|[^,]*)", value, record[1])
    with pytest.raises(StoreError, match=value.split('"')[1]):
        from_record((record[0], document, record[2]), network)
