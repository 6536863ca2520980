"""Where a walk is policed, and at which rates."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from ryu_app.model.network import REPLY_SHARE, Network
from ryu_app.model.realization import Realization, Segment, Stop
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.shared_nat import ending_of

BURST_SECONDS = 0.2  # TCP's shortest retransmission timeout, so a sender can make up for one
MIN_BURST = 600  # kbit: a 64 kB offloaded packet, which a meter is charged whole, and its segments' headers
_MAX_KBITS = 2**32 - 1


class Policer(NamedTuple):
    """A meter on the first rule of a segment, in one direction."""

    switch: str
    segment: int
    reply: bool
    rate: float  # Mbit/s


def rate_and_burst(kbits: float) -> tuple[int, int]:
    """Return the setting of a meter that holds packets to so many kbit/s."""
    rate = min(max(1, round(kbits)), _MAX_KBITS)  # switches refuse a rate of 0
    return rate, max(MIN_BURST, round(rate * BURST_SECONDS))


def replies_share_the_demand(network: Network, reply_bandwidth: float | None) -> bool:
    """Return whether replies also pass the first forward meter, as they leave the source's switch."""
    return network.duplex == "shared" and reply_bandwidth is None


def policers(network: Network, request: Request, made: Realization) -> list[Policer]:
    """Return a request's meters: at each ingress, wherever the demand drops, and behind a NAT that it may share.

    An allocation has their ids in this order. One from version 0.2 lacks the id of the last kind.
    """
    split = request.split > 1
    return walk_policers(network, made.stops, made.segments, request.symmetric, request.reply_bandwidth, split)


@lru_cache(maxsize=256)
def walk_policers(
    network: Network,
    stops: tuple[Stop, ...],
    segments: tuple[Segment, ...],
    symmetric: bool,
    reply_bandwidth: float | None,
    split: bool,
) -> list[Policer]:
    """As ``policers``, from all that it depends on. Behind a NAT, a share may get another's connections."""
    if not (network.dataplane.policing and segments):
        return []
    made = Realization(0, stops, segments)
    along = walk.functions(network, made)
    ending = ending_of(made, along)
    found, before = [], float("inf")
    for index, segment in enumerate(segments):
        if split and not ending and (nat := along[index]) and nat.translates:
            before = float("inf")
        if segment.links:
            if segment.demand < before:
                found.append(Policer(walk.stop_switch(network, made, index, 1), index, False, segment.demand))
            before = segment.demand
    if not symmetric:
        return found
    together = replies_share_the_demand(network, reply_bandwidth)

    def reply_policer(index: int) -> Policer:
        rate = segments[index].demand * (1 if together else REPLY_SHARE) if reply_bandwidth is None else reply_bandwidth
        return Policer(walk.stop_switch(network, made, index + 1, 0), index, True, rate)

    replies, before = [], float("inf")
    for policer in map(reply_policer, reversed(range(len(segments)))):
        if segments[policer.segment].links:
            if policer.rate < before:
                replies.append(policer)
            before = policer.rate
    if ending:
        replies.append(reply_policer(ending.start_in(made) - 1))
    needless = (found[0].switch, 0) if together else None  # they pass the forward meter on that very switch
    return found + [policer for policer in dict.fromkeys(replies) if policer[:2] != needless]
