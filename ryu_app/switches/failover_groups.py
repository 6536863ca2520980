"""The fast-failover groups of one switch, which requests share.

A group is sent in the same batch as the first rule that needs it, and before that rule. Deleting a group would delete
its rules, so only an audit does, once it has seen that no rule uses it.
"""

from __future__ import annotations

from collections.abc import Iterable

from ryu_app.model.network import Network
from ryu_app.rules.detours import FAILOVER_IDS, failover_group, group_of
from ryu_app.switches import openflow
from ryu_app.switches.outbox import Outbox


class FailoverGroups:
    """What a switch is known to have. An audit calls ``start_audit``, reads the switch, and calls ``compare``."""

    def __init__(self, dpid: int) -> None:
        self._dpid = dpid
        self._present: set[int] = set()
        self._idle: set[int] = set()  # those that the audit under way found unused
        self._added: set[int] = set()  # since the last audit began
        self._used: set[int] = set()  # by rules that were sent since then

    def provide(self, network: Network, outbox: Outbox) -> None:
        """Add to an outbox the groups that its rules need."""
        for _, rule, _, _ in outbox.rules.values():
            if rule and rule.actions and rule.actions[-1][0] == "group" and (number := group_of(rule)):
                self._used.add(number)
                if number not in self._present:
                    exists = number in self._idle or number in outbox.groups
                    outbox.groups[number] = exists, failover_group(network, self._dpid, number)
                    self._present.add(number)
                    self._added.add(number)

    def start_audit(self) -> None:
        """Take note that the switch is about to list what it has."""
        self._added, self._used, self._idle = set(), set(), set()

    def compare(
        self, network: Network, listed: dict[int, openflow.Setting], flows: Iterable[openflow.Flow], outbox: Outbox
    ) -> None:
        """Correct the listed groups that ``flows`` or later rules use, and take those out of ``listed``."""
        self._present = set(self._added)
        if ours := [number for number in listed if number in FAILOVER_IDS]:
            for number in self._used.union(map(openflow.last_group, flows)).intersection(ours):
                assert number
                group = failover_group(network, self._dpid, number)
                if listed.pop(number) != openflow.group_setting(group):
                    outbox.groups[number] = True, group
                self._present.add(number)
        self._idle = listed.keys() & ours

    def unused(self, strays: Iterable[int]) -> list[int]:
        """Return those of the groups that ``compare`` left which no rule has come to use since. They are to go."""
        self._idle = set()
        return [number for number in strays if number not in self._used]
