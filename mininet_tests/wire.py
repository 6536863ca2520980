"""Watches the frames that switches send, and compares a packet's way with its request's realization."""

import socket
from contextlib import contextmanager, suppress
from typing import NamedTuple

from mininet_tests.harness import SILENCE
from ryu_app.lab.layout import Layout
from ryu_app.lab.workers.packets import parse


class Sent(NamedTuple):
    """A frame that left a switch for ``place``: a host, ``SERVER/FUNCTION``, or ``LINK from NODE``."""

    place: str
    frame: bytes

    @property
    def ports(self):
        packet = parse(self.frame)
        if not packet or packet.protocol not in (6, 17) or packet.fragment:
            return None, None
        return tuple(int.from_bytes(self.frame[packet.transport + at :][:2]) for at in (0, 2))


def _places(network):
    layout = Layout(network)
    owners = {bridge: node for node, bridge in layout.bridges.items()}
    hosts = {layout.wire_interface(host): host for host in layout.host_interfaces}
    places = {cable.near.interface: instance.title for instance in layout.instances for cable in instance.cables}
    for cable in layout.cables:
        if cable.far.owner in layout.bonds:
            places[cable.near.interface] = cable.link.ends[cable.link.ports.index(None)]
        elif cable.far.port:
            places |= {end.interface: f"{cable.link.id} from {owners[end.owner]}" for end in (cable.near, cable.far)}
        elif cable.far.owner in layout.hubs:
            places[cable.near.interface] = {network.nodes[host].mac: host for host in layout.hubs[cable.far.owner]}
        elif cable.far.interface in hosts and cable.near.owner not in layout.bonds:
            places[cable.near.interface] = hosts[cable.far.interface]
    return places


@contextmanager
def capture(lab):
    """Yield a list that, after the block, holds every frame that any switch sent, in order."""
    places, frames = _places(lab.network), []
    lab.settle()
    with lab.open_socket(lab.beside_switches(), socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as tap:
        tap.setsockopt(socket.SOL_SOCKET, 33, 1 << 26)  # SO_RCVBUFFORCE
        yield frames
        with suppress(BlockingIOError):
            while True:
                frame, (interface, _, kind, *_) = tap.recvfrom(1 << 14, socket.MSG_DONTWAIT)
                if kind == socket.PACKET_OUTGOING and interface in places:
                    place = places[interface]
                    if isinstance(place, dict):  # a shared port's hosts, by MAC address
                        place = place.get(frame[:6].hex(":"), interface)
                    frames.append(Sent(place, frame))


def planned(network, state, reply=False):
    """Return the places that a request's packet, or its reply, should be sent to."""
    step = -1 if reply else 1
    stops, places = state["realization"]["stops"][::step], []
    for segment, stop in zip(state["realization"]["segments"][::step], stops[1:], strict=True):
        for link, node in zip(segment["links"][::step], segment["nodes"][::step], strict=False):
            if all(network.links[link].ports):
                places.append(f"{link} from {node}")
        places.append(f"{stop['node']}/{stop['function']}" if stop.get("function") else stop["node"])
    return places


def taken(frames, port):
    """Return the places that packets to a port were sent to, and those of packets from it."""
    return tuple([sent.place for sent in frames if sent.ports[side] == port] for side in (1, 0))


def ends(state):
    stops = state["realization"]["stops"]
    return stops[0]["node"], stops[-1]["node"]


def assert_follows(lab, state, port=5000, version=4, options=()):
    """Send a datagram and its reply, and check that each took exactly the request's walk. Return the frames."""
    sender, receiver = ends(state)
    with capture(lab) as frames, lab.udp(sender, 0, version) as client, lab.udp(receiver, port, version) as server:
        for option in options:
            client.setsockopt(*option)
        client.sendto(b"there", server.getsockname())
        data, peer = server.recvfrom(100)
        server.sendto(b"and back", peer)
        assert (data, client.recv(100)) == (b"there", b"and back")
    assert taken(frames, port) == (planned(lab.network, state), planned(lab.network, state, reply=True))
    return frames


def assert_dropped(lab, sender, receiver, port=5000, version=4, data=b"lost", source_port=0):
    """Send a datagram, and check that no switch sends it anywhere."""
    with (
        capture(lab) as frames,
        lab.udp(sender, source_port, version) as client,
        lab.udp(receiver, port, version) as server,
        suppress(TimeoutError),
    ):
        client.sendto(data, server.getsockname())
        server.settimeout(SILENCE / 2)
        server.recv(100)
    assert [sent.place for sent in frames if data[:16] in sent.frame] == []
