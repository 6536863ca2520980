"""Counts the packets that switches send to the controller."""

import re

from ryu_app.rules import function_probes, identifiers

_TARGETS = identifiers.PROBE_TARGET_MAC, identifiers.FUNCTION_TARGET_MAC
_PROBES = (function_probes.TARGET, *map(identifiers.mac_text, _TARGETS))


def _sent_up(lab):
    lab.settle()
    rules = [rule for node in lab.bridges for rule in lab.ofctl("dump-flows", node, "out_port=controller").splitlines()]
    others = "".join(rule for rule in rules if not any(mark in rule for mark in _PROBES))
    return sum(map(int, re.findall(r"n_packets=(\d+)", others)))


def sent_up_by_a_flow(lab, port):
    """Return how many packets but probes reach the controller while 100 datagrams go from h1 to h2 and back.

    Hosts check their neighbours now and then, so this is the least of three tries.
    """

    def there_and_back():
        source.sendto(b"x", sink.getsockname())
        sink.sendto(*sink.recvfrom(1))
        return source.recv(1)

    def attempt():
        before = _sent_up(lab)
        assert all(there_and_back() for _ in range(100))
        return _sent_up(lab) - before

    with lab.udp("h1") as source, lab.udp("h2", port) as sink:
        return min(attempt() for _ in range(3))
