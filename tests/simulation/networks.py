"""What the tests of this folder share."""

from ryu_app import parse_network


def line(switches=2, capacity=100, **admission):
    """Return the document of switches in a row, with a host on each. Only the links between switches can fill up."""
    numbers = range(1, switches + 1)
    return {
        "nodes": {f"s{n}": {"kind": "switch"} for n in numbers} | {f"h{n}": {"kind": "host"} for n in numbers},
        "links": [{"ends": [f"s{n}", f"s{n + 1}"], "capacity": capacity} for n in numbers[:-1]]
        + [{"ends": [f"h{n}", f"s{n}"], "capacity": 10 * capacity} for n in numbers],
        "admission": admission,
    }


def one_link(capacity=100, **admission):
    return parse_network(line(2, capacity, **admission))


def wish(number, benefit, bandwidth):
    """Return a request from h1 to h2 that clashes with no other."""
    match = {"protocol": "tcp", "dst_port": number + 1}
    return {"id": f"r{number}", "benefit": benefit, "from": "h1", "to": "h2", "bandwidth": bandwidth, "match": match}
