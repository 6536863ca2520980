"""The rules by which a switch counts a walk's open connections, so that a closing walk can end once it is empty.

OpenFlow cannot list what a switch tracks. So the switch learns one entry for each TCP connection as it opens, and lets
that expire after a reset or the server's FIN: a client that has sent its own may still wait for its answer. No packet
is forwarded by those entries; the controller only counts them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ryu_app.rules import identifiers
from ryu_app.rules.flows import (
    ACK,
    CT_NEW,
    CT_REPLY,
    FIN,
    RST,
    SYN,
    TCP,
    Action,
    Fields,
    Rule,
    ct_state,
    hash_into,
    learn_connection,
    resubmit,
)
from ryu_app.rules.identifiers import Role
from ryu_app.rules.pipeline import CENSUS_TABLE, OPEN_TABLE

MOST_OPEN = 50_000  # entries for one walk on one switch
NOT_TCP, _TCP, _OPENS, _CLOSES = range(1, 5)  # priorities
_LONGEST, _AFTER_FIN = 0xFFFF, 2  # seconds that an entry stays
_HALVES = "reg4", "reg5"  # of the hash that stands for a connection


def census_rules(dpid: int, tag: int, ip_versions: Iterable[Fields]) -> Iterator[Rule]:
    """Yield the rules that see each packet which a switch sends along one walk."""
    naming = tuple(hash_into(half, 1 << 16) for half in _HALVES)
    entry = identifiers.census_cookie(tag), (*_HALVES, "ct_mark"), _LONGEST, _AFTER_FIN, MOST_OPEN
    opens, closes = (*naming, learn_connection(OPEN_TABLE, *entry)), (*naming, resubmit(OPEN_TABLE))

    def rule(priority: int, fields: Fields, actions: tuple[Action, ...] = ()) -> Rule:
        match = ("ct_mark", tag), *fields
        return Rule(dpid, CENSUS_TABLE, priority, match, identifiers.cookie(tag, Role.CORE), actions)

    yield rule(NOT_TCP, ())
    for version in ip_versions:
        tcp = *version, ("ip_proto", TCP)
        yield rule(_TCP, tcp)
        yield rule(_OPENS, (*tcp, ("tcp_flags", (SYN | ACK, SYN | ACK))), opens)
        yield rule(_OPENS, (*tcp, ct_state(CT_NEW), ("tcp_flags", (0, SYN | FIN))), opens)  # from another walk
        yield rule(_CLOSES, (*tcp, ct_state(CT_REPLY), ("tcp_flags", (FIN, FIN | RST))), closes)
        yield rule(_CLOSES, (*tcp, ("tcp_flags", (RST, RST))), closes)
