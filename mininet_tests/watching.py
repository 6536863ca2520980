"""Ways to watch what the controller and the traffic do while something is broken."""

import threading
from contextlib import contextmanager, suppress

from mininet_tests.harness import PATIENCE, SILENCE, eventually


def down(lab):
    network = lab.get("/v1/network")
    return {part["id"] for part in network["nodes"] + network["links"] if not part["up"]}


def passes(state):
    """Return the nodes and links of an installed request."""
    segments = state["realization"]["segments"] if state["installed"] else ()
    return {part for segment in segments for part in segment["nodes"] + segment["links"]}


def arrives(source, sink, data):
    """Send one datagram. For a moment after its barrier, Open vSwitch may still act on what it has cached."""
    source.sendto(data, sink.getsockname())
    sink.settimeout(SILENCE)
    with suppress(TimeoutError):
        while sink.recv(9999) != data:
            pass
        return True
    return False


@contextmanager
def lossless(lab, sender, receiver, port):
    """Send numbered datagrams while the block runs, for a minute at most, and insist that every one arrives."""
    with lab.udp(sender) as source, lab.udp(receiver, port) as sink:
        stop, sent, target = threading.Event(), [], (lab.address(receiver), port)
        eventually(lambda: arrives(source, sink, b"first"))

        def send():
            while len(sent) < 12_000 and not stop.wait(0.005):
                sent.append(b"%d" % len(sent))
                source.sendto(sent[-1], target)

        thread = threading.Thread(target=send)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
        sink.settimeout(PATIENCE)
        missing = set(sent)
        while missing:
            missing.discard(sink.recv(99))
        assert sent
