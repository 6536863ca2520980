"""``pathfold simulate``: replay a trace through the controller's own engine."""

from __future__ import annotations

import json
from typing import Any

import click

from ryu_app.admission.state.entry import Entry
from ryu_app.cli.study_options import POLICY_HELP, no_queue_option, print_note, retry_order_option
from ryu_app.cli.text import say
from ryu_app.model.realization import Realization
from ryu_app.simulation.contenders import Contender, labels, note_idle_retry_order
from ryu_app.simulation.files import as_network
from ryu_app.simulation.replay import Replay
from ryu_app.simulation.theorem import describe
from ryu_app.simulation.trace import Event, Outage, read_timeline


@click.command()
@click.argument("topology")
@click.argument("trace")
@click.option("--policy", metavar="P", help=f"{POLICY_HELP} Default: the topology's.")
@retry_order_option
@click.option(
    "--lend/--no-lend", default=None, help="Lend idle capacity to standby requests. Default: as the topology."
)
@no_queue_option
@click.option("--jsonl", is_flag=True, help="Print one JSON line for each event.")
def simulate_command(
    topology: str,
    trace: str,
    policy: str | None,
    retry_order: str | None,
    lend: bool | None,
    no_queue: bool,
    jsonl: bool,
) -> None:
    """Replay TRACE (JSON Lines; - is standard input) on TOPOLOGY, with no switches and no controller.

    \b
    Examples:
      pathfold simulate net.yaml trace.jsonl
      pathfold simulate net.yaml trace.jsonl --policy greedy --jsonl
    """
    network = as_network(topology, print_note)
    contender = Contender.of(policy or network.admission.policy, not no_queue)
    if lend is not None:
        if contender.lend not in (None, lend):
            print_note(f"--{'lend' if lend else 'no-lend'} overrides the {contender.suffix} of --policy")
        contender = contender._replace(lend=lend)
    replay = contender.start(network, retry_order)
    events = read_timeline(trace, network, run_out=True, note=print_note)
    note_idle_retry_order(retry_order, [contender], print_note)
    if jsonl:
        for event in events:
            click.echo(json.dumps(_json_line(replay, event, replay.step(event))))
    else:
        [label] = labels([contender._replace(suffix="")], [replay])
        _narrate(replay, events, label)
        say(*describe([replay.coverage]))


def _json_line(replay: Replay, event: Event | Outage, accepted: list[Entry]) -> dict[str, Any]:
    engine = replay.engine
    line = {"t": event.t, "accepted": [engine.state(entry) for entry in accepted], "benefit": engine.benefit}
    if isinstance(event, Outage):
        line |= {"down": sorted(event.down), "displaced": [entry.id for entry in replay.displaced]}
    elif event.expires:
        line["expired"] = event.request.id
    elif event.patch is not None:
        line |= {"updated": event.request.id, "refused": replay.refusal and replay.refusal._asdict()}
    elif event.request.id in replay.rejected:
        line["rejected"] = event.request.id
    if engine.loans:
        line["lent"] = [engine.state(entry) for entry in replay.lent]
        line |= {"recalled": replay.recalled, "borrowed_benefit": engine.borrowed_benefit}
    return line


def _narrate(replay: Replay, events: list[Event | Outage], label: str) -> None:
    engine = replay.engine
    click.echo(f"{'t':>10}  {'benefit':>10}  " + f"{'borrowed':>10}  " * bool(engine.loans) + "event")
    for event in events:
        accepted = replay.step(event)
        borrowed = f"{engine.borrowed_benefit:>10.8g}  " * bool(engine.loans)
        click.echo(f"{event.t:>10.10g}  {engine.benefit:>10.8g}  {borrowed}{_story(replay, event, accepted)}")
    waiting = len(engine.standby)
    counts = f"{len(engine.entries) - waiting} accepted, {waiting} on standby"
    say("", f"{len(events)} events under {label}. At the end: {counts}, benefit {engine.benefit:.10g}.")
    if engine.loans:
        say(f"On loan: {len(engine.loans.borrowers)}, with a further {engine.borrowed_benefit:.10g}.")


def _story(replay: Replay, event: Event | Outage, accepted: list[Entry]) -> str:
    engine = replay.engine
    if isinstance(event, Outage):
        news = f"{'down' if event.fails else 'up'}: {', '.join(event.names)}"
        return "; ".join([news, *(f"displaced {entry.id}" for entry in replay.displaced), *_results(replay, accepted)])
    verb = "arrives" if event.arrives else "expires" if event.expires else "departs" if event.departs else "is updated"
    if replay.refusal:
        return f"{event.request.id} stays as it is: {replay.refusal.message}"
    parts = [f"{event.request.id} {verb}"]
    if rejected := replay.rejected.get(event.request.id):
        reason = engine.reason(rejected)
        parts.append(f"rejected: {reason.message.replace('It waits for', 'It would need')}" if reason else "rejected")
    elif not event.departs and (reason := engine.reason(engine.entries[event.request.id])):
        parts.append(f"standby: {reason.message}")
    return "; ".join(parts + _results(replay, accepted))


def _results(replay: Replay, accepted: list[Entry]) -> list[str]:
    parts = [f"recalled {request_id}" for request_id in replay.recalled]
    parts += [f"accepted {entry.id}: {_walks(entry)}" for entry in accepted]
    parts += [f"lent {entry.id}: {_walks(entry)}" for entry in replay.lent]
    return parts


def _walks(entry: Entry) -> str:
    lost = f" ({entry.missing_shares} of {entry.request.split} shares lost)" if entry.missing_shares else ""
    return " + ".join(_walk(placement.walk) for placement in entry.placements) + lost


def _walk(made: Realization) -> str:
    if not made.segments:
        return "drops what it matches"
    stops = made.stops
    words = [stops[0].node]
    for segment, stop in zip(made.segments, stops[1:], strict=True):
        words += segment.nodes[1:]
        words[-1] += f"[{stop.function}]" if stop.function else ""
    words += [f"(copy to {tap.node}[{tap.function}])" if tap.node else f"({tap.function} missing)" for tap in made.taps]
    words += [f"({function} skipped)" for function in made.skipped]
    return " ".join([*words, f"in {made.delay:.10g} ms"] if made.delay else words)
