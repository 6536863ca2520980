"""A stand-in for the switches, for tests of what the service tells them."""

from ryu_app.service.switching import Switching


class Told(Switching):
    """Keeps what it has been told to have."""

    def start(self, listener):
        self.listener = listener

    def load(self, network, entries):
        self.entries = {entry.id: entry for entry in entries}
        return {}

    def apply(self, changes):
        self.entries = {name: e for name, e in (self.entries | {c.id: c.after for c in changes}).items() if e}
        return {}
