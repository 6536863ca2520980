"""The warnings of requests that take traffic off a wider chain, and of ``bandwidth: 0``."""

import pytest

from ryu_app import parse_network, parse_request
from ryu_app.model import bypasses
from ryu_app.model.bypasses import bypass_warnings
from ryu_app.model.warnings import request_warnings
from tests.api.harness import chain
from tests.api.tenancy import TOPOLOGY

NETWORK = parse_network(TOPOLOGY)
BACK = {"from": "h2", "to": "h1"}


def parsed(port=80, **keys):
    return parse_request(chain("r", port) | keys, NETWORK)


@pytest.mark.parametrize(
    ("wide", "narrow", "warns"),
    [
        ({}, {"chain": "ids"}, True),
        ({}, {"chain": "firewall | ids"}, True),
        ({}, {"chain": "firewall?"}, True),
        ({}, {"fail_open": "firewall"}, True),
        ({}, {"chain": "", "from": ["h3", "h1"]}, True),
        ({"symmetric": False}, {"chain": ""} | BACK, True),
        ({"symmetric": False}, {"chain": "", "symmetric": False} | BACK, False),
        ({}, {"chain": "ids firewall | firewall dpi"}, False),
        ({"chain": "firewall ids?"}, {}, False),
        ({"fail_open": "firewall"}, {"fail_open": "firewall"}, False),
        ({}, {"chain": "", "to": "h4"}, False),
        ({"match": {"protocol": "udp"}}, {"chain": ""}, False),
        ({"chain": ""}, {}, False),
        ({}, {"action": "drop", "chain": None, "bandwidth": None}, False),
    ],
)
def test_a_bypass_is_found_in_either_order(wide, narrow, warns):
    wide, narrow = {"wide": parsed(**{"match": None} | wide)}, {"narrow": parsed(**narrow)}
    assert list(bypass_warnings(wide | narrow, {})) == list(bypass_warnings(narrow, wide)) == ["narrow"] * warns
    assert list(bypass_warnings(wide, narrow)) == ["wide"] * warns


def test_the_work_is_linear_for_many_ports_and_bounded_for_any(monkeypatch):
    ports = {f"p{n}": parsed(n, chain=("", "ids")[n % 2]) for n in range(1, 1001)}
    monkeypatch.setattr(bypasses, "MAX_COMPARISONS", 4000)
    assert len(bypass_warnings(ports, {"wide": parsed(match=None)})) == 1000
    ranges = {f"w{n}": parsed(f"{n}-{n + 9}") for n in range(2000, 2100)}
    [[warning]] = bypass_warnings(ports, ranges).values()
    assert "too many" in warning


@pytest.mark.parametrize("rate", [0, 0.0, "0", "0 Mbit/s", "0.0k", 0.5, "0.5", "10", None, False], ids=repr)
def test_no_bandwidth_is_not_a_denial(rate):
    warned = any("action: drop" in line for line in request_warnings({"bandwidth": rate}))
    assert warned == (rate not in (0.5, "0.5", "10", None) and rate is not False)
