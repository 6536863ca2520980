"""A controller whose switches report fixed traffic, for the tests of what shows it."""

from ryu_app.service.switching import RequestTraffic, Switching, Traffic, Way, WayTraffic


class Measuring(Switching):
    """Every request uses 4 Mbit/s and loses 1, and every way carries 2.5. Nothing is known of the ``unanswered``."""

    def __init__(self):
        self.network, self.unanswered = None, []

    def load(self, network, entries):
        self.network = network
        return {}

    def status(self):
        row = {"connected": True, "in_step": True, "policed": True, "requests": 1}
        return super().status() | {"switches": [row | {"name": "s1"}]}

    def traffic(self, request_ids):
        links = [link for link in self.network.links.values() if set(link.ends).isdisjoint(self.unanswered)]
        ways = [Way("link", link.id, end) for link in links for end in link.ends]
        ways += [Way("function", name, side) for name in self.network.instances for side in ("in", "out")]
        counted = [] if self.unanswered else request_ids
        requests = dict.fromkeys(counted, RequestTraffic((9000, 800, 70), 4, 0.5, 1))
        return Traffic(4.04, self.unanswered, requests, dict.fromkeys(ways, WayTraffic(5000, 2.5, 100, 0)))
