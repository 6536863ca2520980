"""A cold start reads and restores in bulk. It must come to the very state that was left, and refuse as much."""

import dataclasses
import json
import random
import re
from array import array
from contextlib import closing, suppress

import pytest
from ryu_app.admission.bulk import split_plain
from ryu_app.service.records.reader import read_entries

from ryu_app import InputError, parse_network
from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.request_schema import RequestSchema
from ryu_app.rules.overlap import PairIndex
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.records import cold_start
from ryu_app.service.records import reader as record_reader
from ryu_app.service.records.entries import from_record
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.store.base import Contents, NoStore, StoreError
from ryu_app.store.sqlite import open_store
from ryu_app.switches import reconciler
from ryu_app.switches.openflow_switching import OpenFlowSwitching

HOSTS = ["h1", "h2", "h3", 'h},{"é]']
# Values for each key that a request may have beside its benefit, hosts and bandwidth.
OPTIONS = {
    "id": [None],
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
    if rng.random() < 0.05:  # demands that fall on the way, which takes more meters
        vertices = {"s": {"at": body.pop("from")}, "a": {"function": "f"}, "t": {"at": body.pop("to")}}
        edges = [{"from": "s", "to": "a", "demand": 2}, {"from": "a", "to": "t", "demand": 1}]
        body = {key: body[key] for key in ("id", "benefit", "match")} | {
            "graph": {"vertices": vertices, "edges": edges}
        }
    return body


@pytest.fixture(scope="module", params=[0, 1])
def history(request, tmp_path_factory):
    """The network, the entries and the records that a controller leaves after arrivals, departures and drains."""
    rng, network, path = (
        random.Random(request.param),
        network_for(request.param),
        tmp_path_factory.mktemp("cold") / "db",
    )
    with closing(Service(lambda _: network, open_store(path), WireConstraints)) as service:
        for number in range(600):
            with suppress(InputError):
                made = service.submit(random_body(rng, number)).state["id"]
                if rng.random() < 0.1:
                    service.depart(made)
            if number in (200, 400):
                service.drain("link", "north", number == 200)
        _, live = service.entries()
    with closing(open_store(path)) as store:
        return network, live, store.load().requests


def laid_out(value, seen=()):
    """Return all that an object holds as plain data, down to the last field and the type of each number."""
    if isinstance(value, Network) or callable(value) or id(value) in seen:
        return None
    seen = (*seen, id(value))
    if isinstance(value, PairIndex):  # a pair may be indexed already or not
        pairs = {
            pair: [e for index in groups.values() for e in index.entries.values()]
            for pair, groups in value._many.items()
        }
        return {pair: sorted(entry.seq for entry in entries) for pair, entries in (pairs | value._few).items()}
    if isinstance(value, Entry) and len(seen) > 2:
        return value.seq
    if isinstance(value, dict):
        return {key: laid_out(each, seen) for key, each in value.items() if each or each is None}
    if isinstance(value, list | tuple | array):
        return [laid_out(each, seen) for each in value[:]]
    if isinstance(value, int | float | str | bytearray | set | frozenset | None):
        return type(value), value
    names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
    return {name: laid_out(getattr(value, name, None), seen) for name in names if name != "_cursor"}


def differences(entries, live):
    pairs = (zip(Entry._fields, a[:], b[:], strict=True) for a, b in zip(entries, live, strict=True))
    return [found for fields in pairs for found in fields if found[1] != found[2]]


def test_the_options_above_are_all_that_a_request_has():
    keys = {field.alias or name for name, field in RequestSchema.model_fields.items()}
    assert keys - OPTIONS.keys() == {"benefit", "from", "to", "bandwidth", "graph", "match"}


def test_the_entries_that_are_read_are_those_that_were_live(history, monkeypatch):
    network, live, records = history
    in_full = []
    reread = record_reader.reread_request
    monkeypatch.setattr(record_reader, "reread_request", lambda *given: in_full.append(1) or reread(*given))
    entries = read_entries([*records, *records], network, lambda: None)[len(records) :]
    assert differences(entries, live) == [] and len(in_full) < 1.6 * len(records)
    for entry, record in zip(entries, records, strict=True):
        assert laid_out(entry) == laid_out(from_record(record, network))
        assert dataclasses.astuple(entry.request)[:2] == (entry.id, json.loads(record[1])["benefit"])


def test_an_engine_restored_in_bulk_is_one_restored_entry_by_entry(history, monkeypatch):
    network, live, records = history
    assert min(map(len, split_plain(live))) > 50
    engines = []
    for newest in (len(records), 20):
        monkeypatch.setattr(cold_start, "ONE_BY_ONE", newest)
        engines.append(engine := LiveEngine(network, WireConstraints(network), lambda: None, True))
        cold_start.restore_records(engine, records, lambda: None)
        assert list(engine.entries.values()) == live
    assert laid_out(engines[0]) == laid_out(engines[1])
    rng = random.Random(7)
    for number in range(1000, 1100):
        body, outcomes = random_body(rng, number) | {"id": f"new{number}"}, []
        for engine in engines:
            with suppress(InputError):
                entry = engine.arrive(body)
                outcomes.append((entry.realization, entry.lease and entry.allocation[:2]))
                engine.depart(live[number - 1000].id)
        assert outcomes[:1] == outcomes[1:]


def test_the_reconciler_assumes_in_bulk_what_it_would_entry_by_entry(history, monkeypatch):
    network, live, _ = history
    found = []
    for split in (split_plain, lambda entries: ([], list(entries))):
        monkeypatch.setattr(reconciler, "split_plain", split)
        switching = OpenFlowSwitching(Runtime(), None)
        switching.reconciler._assume(network, {entry.id: entry for entry in live if entry.placed})
        switches = switching.reconciler.switches.values()
        users = [(switch.users, sorted(each.id for each in switch.deployments())) for switch in switches]
        found.append((users, laid_out(switching.reconciler._fabric.handover), set(switching.reconciler.deployments)))
    assert found[0] == found[1]


def test_a_listing_as_text_is_the_listing(history):
    network, live, records = history
    store = NoStore()
    store.load = lambda: Contents({}, records, [])
    with closing(Service(lambda _: network, store, WireConstraints)) as service:
        for asked in ((None, 1000), ("accepted", 70, live[9].seq), ("standby", 5), (None, 5, live[-1].seq)):
            assert json.loads(service.requests_text(*asked)) == json.loads(json.dumps(service.requests(*asked)))


def test_an_unknown_key_at_any_depth_is_refused_after_any_number_of_like_records(history):
    network, _, records = history
    seq, *texts = next(
        each
        for each in records
        if re.search(r'"id":"r\d+".*"from":\["h\d"\],"to":\["h\d"\].*"g f".*"dst_port":\[', each[1])
        and "tag" in each[2]
    )
    for part, text in enumerate(texts):
        for at in (found.start() for found in re.finditer(r'(?<=\{)(?=")|(?=,"\w+":)|(?=\})', text)):
            key = '"novel":1,' if text[at] == '"' else ',"novel":1'
            changed = [*texts[:part], text[:at] + key + text[at:], *texts[part + 1 :]]
            with pytest.raises(StoreError, match="novel"):
                read_entries([(seq, *texts), (seq, *texts), (seq, *changed)], network, lambda: None)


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
        read_entries([record, record, (record[0], document, record[2])], network, lambda: None)
