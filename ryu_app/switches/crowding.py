"""Which loans must leave a switch that has refused a rule, so that no accepted request is refused on their account."""

from __future__ import annotations

from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Entry
from ryu_app.rules.allocator import need_under
from ryu_app.rules.claims import Claim
from ryu_app.service.switching import Refusal
from ryu_app.switches import openflow
from ryu_app.switches.deployment import Deployment
from ryu_app.switches.switch import Switch, refusal


def unshielded(deployment: Deployment, switch: Switch) -> openflow.Error | None:
    """Return the error with which a switch has refused a rule that drops a deployment's packets, if it has."""
    if not switch.exposed:
        return None
    assert switch.tables
    rules = switch.tables.on_the_switch([rule for each in _claims(deployment, switch) for rule in each.rules()])
    return next((switch.exposed[rule[:4]][2] for rule in rules if rule[:4] in switch.exposed), None)


def loans_to_clear(switch: Switch, error: openflow.Error, most: int) -> list[Deployment]:
    """Return up to ``most`` deployments of loans that may have caused an error, the least benefit per Mbit/s first.

    Loans that carry packets go before the rules that drop those of recalled ones.
    """
    lent = [(entry, each) for each in switch.deployments() if (entry := each.entry) and entry.loan]
    lent.sort(key=lambda pair: (pair[0].request.density, -pair[0].seq))
    found = []
    if error in (openflow.TABLE_FULL, openflow.OUT_OF_METERS):
        limit = limit_shown(switch, error)
        found = [
            each
            for entry, each in lent
            if entry.realization and need_under(limit, each.network, entry.request, entry.realization)
        ]
    recalled = [each for entry, each in lent if not entry.realization]
    found = found or [each for each in recalled if unshielded(each, switch)]
    if error == openflow.TABLE_FULL:
        found = found or [each for each in recalled if any(map(switch.undercut, _claims(each, switch)))]
    return found[:most]


def limit_shown(switch: Switch, error: openflow.Error) -> Limit:
    """Return what a switch is short of, given that it is short of something."""
    return Limit(switch.name, "meters" if error == openflow.OUT_OF_METERS else "rules")


def evict(deployment: Deployment, switch: Switch, error: openflow.Error) -> Entry:
    """Have a deployment's loan taken off a switch. Return the entry that it has until then."""
    entry = deployment.entry
    assert entry
    short = error in (openflow.TABLE_FULL, openflow.OUT_OF_METERS)
    limit = limit_shown(switch, error) if short else Limit(switch.name, "request", entry.id)
    deployment.fabric.on_refusal(Refusal(entry, refusal(switch.name, error), limit, 0, 0))
    return entry


def _claims(deployment: Deployment, switch: Switch) -> list[Claim]:
    return [each for each in deployment.footprint().claims.values() if each.place.dpid == switch.dpid]
