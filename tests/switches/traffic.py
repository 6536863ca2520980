"""Steady traffic for the counters of a rig's switches, and the checks that any report of it must pass."""

from ryu_app.api.responses.usage import Usage
from ryu_app.api.usage import usage_answer
from tests.switches.fake_switch import METER_MOD

MBIT = 125_000  # bytes


def rows_of(rig):
    """Return the answer to GET /v1/usage, and all its rows by id."""
    usage = usage_answer(rig.service, 1000)
    Usage.model_validate(usage)
    return usage, {row["id"]: row for kind in ("requests", "links", "functions") for row in usage[kind]}


class SteadyTraffic:
    """Each rule matches 4 Mbit/s, each meter passes 3 of 4, and each port carries 2 both ways.

    As in Open vSwitch, a meter's counts start again when it is changed. ``restart`` has a switch's others do so.
    """

    def __init__(self, rig):
        self.rig, self.started, self.totals = rig, {}, {}
        for name, switch in rig.switches.items():
            self.restart(name)
            switch.octets = lambda rule, name=name: self._bytes(4, name)
            switch.received = lambda port, name=name: (self._bytes(2, name) // 1000, self._bytes(2, name))
            switch.sent = lambda port, switch=switch: (*switch.received(port), 0)
            switch.metered = lambda number, name=name: (self._bytes(4, name, number), self._bytes(1, name, number))

    def _bytes(self, rate, *counter):
        return int(rate * MBIT * (self.rig.now - self.started.setdefault(counter, self.rig.now)))

    def restart(self, name):
        self.started[name,] = self.rig.now

    def after_message(self, kind):
        if kind == METER_MOD:
            name, _, number = self.rig.log[-1]
            self.started[name, number] = self.rig.now

    def check(self):
        """No rate is negative or more than was sent, no total falls, and a switch that is away gives no figure."""
        rig, (usage, rows) = self.rig, rows_of(self.rig)
        network, entries = rig.service.entries()
        assert all((row[key] or 0) >= 0 for row in rows.values() for key in ("used", "dropped")), usage
        for row in usage["requests"]:  # up to 3 shares and as many closing walks, with their replies, late by 0.4 s
            assert (row["used"] or 0) <= 2 * 6 * 3 * 1.4, row
        for link in network.links.values():
            if all(link.ports):
                assert (rows[link.id]["used"] or 0) <= 4 * 1.5, rows[link.id]
                assert rows[link.id]["used"] is None or all(rig.status(end)["connected"] for end in link.ends)
        traffic, placed = rig.switching.traffic(entry.id for entry in entries), rig.switching.committed.entries
        totals = {(name, placed[name].seq): each.totals for name, each in traffic.requests.items()}
        totals |= {way: (each.total,) for way, each in traffic.ways.items()}
        for key, counts in totals.items():
            before = self.totals.get((rig.switching, key), counts)
            assert all(now >= then for now, then in zip(counts, before, strict=True)), (key, before, counts)
            self.totals[rig.switching, key] = counts

    def check_at_rest(self):
        """Every request uses what the meters at its entrances pass, and every link what its ports count."""
        self.rig.run(7)
        (usage, rows), (network, entries) = rows_of(self.rig), self.rig.service.entries()
        assert not usage["unmeasured"], usage["unmeasured"]
        for entry in filter(lambda each: each.placements and each.claim.segments, entries):
            request = entry.request
            apart = request.symmetric and (network.duplex == "full" or request.reply_bandwidth is not None)
            assert abs(rows[entry.id]["used"] - 3 * len(entry.placements) * (1 + apart)) < 0.01, rows[entry.id]
        both_ways = 4 if network.duplex == "shared" else 2
        assert all(abs(rows[link.id]["used"] - both_ways) < 0.01 for link in network.links.values() if all(link.ports))
