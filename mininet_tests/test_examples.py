"""The example networks carry what their requests say, and nothing else. These run on one framework."""

import pytest

from mininet_tests.harness import SILENCE, start_lab
from ryu_app.examples import example_path
from ryu_app.model.documents import read_document

# The sender and its address, the receiver with its address and port, and the source that it sees, if anything arrives.
FLOWS = {
    "office": [
        ("staff", "10.10.3.4", "files", "10.0.0.5", 445, "10.10.3.4"),
        ("staff", "10.10.3.4", "printer", "10.0.0.9", 631, "10.10.3.4"),
        ("guests", "10.20.0.7", "printer", "10.0.0.9", 631, "10.20.0.7"),
        ("guests", "10.20.0.7", "files", "10.0.0.5", 445, None),
    ],
    "data_centre": [
        ("web", "fd01::5", "app", "fd02::6", 8080, "fd01::5"),
        ("app", "10.2.0.6", "db", "10.3.0.10", 5432, "10.2.0.6"),
        ("app", "10.2.0.200", "db", "10.3.0.10", 5432, None),
    ],
    "way_out": [
        ("office", "10.10.3.4", "internet", "203.0.113.9", 443, "192.0.2.10"),
        ("office", "fd10::4", "internet", "2001:db8:5::9", 443, "2001:db8::10"),
        ("office", "10.10.3.4", "servers", "198.51.100.5", 22, "10.10.3.4"),
        ("internet", "203.0.113.9", "servers", "198.51.100.80", 443, "203.0.113.9"),
        ("internet", "203.0.113.9", "servers", "198.51.100.5", 443, None),
    ],
}


@pytest.mark.parametrize("name", FLOWS)
def test_the_wire_and_explain_agree_with_an_examples_requests(name):
    with start_lab(example_path(f"topologies/{name}.yaml")) as lab:
        for document in read_document(example_path(f"request_specs/by_topology/{name}.yaml")):
            lab.accept(document)
        for sender, source, receiver, address, port, seen in FLOWS[name]:
            done = lab.exchange_between(sender, source, receiver, address, port, timeout=10 if seen else SILENCE)
            assert (done.source, done.returned) == (seen, b"hello" if seen else b""), (source, address)
            answer = lab.get(f"/v1/explain?source={source}&destination={address}&dst_port={port}&seconds=0")
            assert answer["verdict"] == ("carried" if seen else "unmatched")
            assert all(hop["present"] for hop in answer["hops"])
            if seen:
                assert lab.get(f"/v1/explain?source={address}&destination={seen}&src_port={port}&seconds=0")["reply"]
