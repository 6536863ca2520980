"""The API's documents as lines for people."""

from __future__ import annotations

import math
import textwrap
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from ryu_app.cli import effect_text, grace_text, health_text, share_text, tap_text
from ryu_app.cli.backup_text import backup_lines, protection_mark
from ryu_app.cli.request_text import as_written, changed_values
from ryu_app.cli.text import Cell, count, figure, table

Document = Mapping[str, Any]

_DROPS = "drops what it matches"
_PORT_DETAILS = "port_names", "switches"
_MATCH_LABELS = {
    "ip_version": "IPv",
    "src_ip": "from ",
    "dst_ip": "to ",
    "src_port": "from port ",
    "dst_port": "to port ",
    "dscp": "DSCP ",
}


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _some(ids: Sequence[str], total: int | None = None, shown: int = 10) -> str:
    rest = (len(ids) if total is None else total) - len(ids[:shown])
    return ", ".join(ids[:shown]) + (f" and {rest:,} more" if rest else "")


def _lists(document: Document, **labels: str) -> Iterator[str]:
    return (f"  {label}: {_some(document[key])}" for key, label in labels.items() if document[key])


def _stop(stop: Document) -> str:
    return f"{stop['function']}@{stop['node']}" if "function" in stop else str(stop["node"])


def stops_text(realization: Document) -> str:
    """Return a walk's hosts and functions in one line."""
    notes = [*map(tap_text.tap_name, realization.get("taps", ())), *health_text.skipped_text(realization)]
    return ", ".join([" > ".join(map(_stop, realization["stops"])), *notes])


def _shortened(text: str, most: int | None) -> str:
    items = text.split(",")
    return text if most is None or len(items) <= most else f"{','.join(items[:most])} (+{len(items) - most} more)"


def _match(match: Document, most: int | None = None) -> str:
    """Return a match in words, with at most so many items of each list.

    >>> _match({"protocol": "tcp", "dst_port": "80,443", "dscp": 0}), _match({})
    ('tcp to port 80,443 DSCP 0', 'all IP')
    >>> _match({"protocol": 89}), _match({"protocol": "udp", "src_port": "1,3,5-9"}, most=2)
    ('protocol 89', 'udp from port 1,3 (+1 more)')
    """
    words = []
    for key, value in match.items():
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        label = "" if key == "protocol" and text[0].isalpha() else _MATCH_LABELS.get(key, f"{key} ")
        words.append(label + _shortened(text, most))
    return " ".join(words) or "all IP"


def brief_description(document: Document, most: int = 60) -> str:
    """Return the description in a state or an event as one short line, which is empty if there is none."""
    text = " ".join(document.get("description", "").split())
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _description_lines(document: Document) -> Iterator[str]:
    label = "  description: "
    for number, line in enumerate(document.get("description", "").strip().splitlines()):
        yield (" " * len(label) if number else label) + line


def _walk(realization: Document) -> list[str]:
    rows = []
    for start, end, segment in zip(
        realization["stops"], realization["stops"][1:], realization["segments"], strict=False
    ):
        links = ", ".join(segment["links"]) or "(same server)"
        rows.append([_stop(start), _stop(end), segment["demand"], " > ".join(segment["nodes"]), links])
    lines = _indented(table([*rows, *tap_text.branch_rows(realization)], ["FROM", "TO", "MBIT/S", "NODES", "LINKS"]))
    delay = [f"  delay: {realization['delay']:.10g} ms"] if realization.get("delay") else []
    reply = realization.get("reply_bandwidth")
    return (
        delay + ([f"  replies: {figure(reply)} Mbit/s"] if reply else []) + lines + tap_text.missing_lines(realization)
    )


def _walks(document: Document) -> Iterator[str]:
    if "shares" not in document:
        yield from _walk(document["realization"])
        return
    for number, walk in enumerate(share_text.walks(document), 1):
        yield from [f"  share {number}:", *_indented(_walk(walk))]
    yield from (f"  {text}; they come back when there is room" for text in share_text.missing(document))


def _is_priced(document: Document) -> bool:
    """Return whether a request states a benefit; or for a status, whether any does."""
    return bool(document.get("priced", True))


def _terms(document: Document, prices: bool) -> str:
    """Return what stands in brackets after a request's state, if anything."""
    prices, realization = prices or _is_priced(document), document["realization"]
    terms = [f"benefit {figure(document['benefit'])}"] if prices else []
    if document.get("expires_at"):
        terms.append(time.strftime("expires %Y-%m-%d %H:%M:%S", time.localtime(document["expires_at"])))
    if not realization:
        terms.append(f"position {document['position']}")
    elif prices:
        terms.append(f"price {figure(document.get('price', realization['weight']))}")
    return f" ({', '.join(terms)})" if terms else ""


def _outcome(document: Document, accepted: str, waiting: str, prices: bool) -> Iterator[str]:
    realization = document["realization"]
    yield f"{document['id']}: {accepted if realization else waiting}{_terms(document, prices)}"
    yield from _description_lines(document)
    yield f"  match: {_match(document['match'])}{share_text.options(document)}"
    if realization and not realization["segments"]:
        yield f"  {_DROPS}"
    elif realization:
        yield from [*_walks(document), *backup_lines(document)]
        yield from (f"  {line}" for line in grace_text.state_lines(document, stops_text))
        yield from (f"  fails open: it {text}" for text in health_text.skipped_text(realization))
    else:
        if former := document.get("former"):
            yield f"  displaced from: {stops_text(former)}"
        yield f"  {document['reason']['message']}"
        if loan := document.get("borrowed"):
            yield f"  on loan, {'installed' if document['installed'] else 'not installed'}, until the room is needed:"
            yield from _walk(loan)
        elif document.get("recalled"):
            yield "  its loan was recalled, so its packets are dropped"
        elif "dropping" in document:
            yield f"  its packets {'are dropped' if document['dropping'] else 'cannot be dropped yet'} while it waits"


def state(document: Document, prices: bool = False) -> Iterator[str]:
    """Describe a request: its match, and its walk and counters, or why it waits."""
    accepted = "accepted, installed" if document["installed"] else "accepted, not installed"
    yield from _outcome(document, accepted, "standby", prices)
    if counters := document.get("counters"):
        ways = {"forward": "", "replies": "reply_", "dropped over the demand": "dropped_"}
        if document.get("action") == "drop":
            ways = {"dropped": "dropped_"}
        rows = [[way, counters[f"{key}packets"], counters[f"{key}bytes"]] for way, key in ways.items()]
        yield from ["", *_indented(table(rows, ["TRAFFIC", "PACKETS", "BYTES"]))]


def quote(document: Document, prices: bool = False) -> Iterator[str]:
    """Describe the answer to a dry run."""
    return _outcome(document, "would be accepted", "would go on standby", prices)


def each(states: Sequence[Document], describe: Callable[[Document], Iterable[str]]) -> Iterator[str]:
    """Describe requests in full, with an empty line between them."""
    for index, document in enumerate(states):
        yield from [""] * bool(index)
        yield from describe(document)


def departure(document: Document) -> Iterator[str]:
    """Describe the end of a request."""
    yield f"{document['departed']}: left"
    yield from _lists(document, accepted="accepted from standby")


def listing(document: Document, prices: bool = False) -> list[str]:
    """Describe requests, one a line."""
    rows = []
    prices = prices or any(map(_is_priced, document["requests"]))
    described = any("description" in request for request in document["requests"])
    for request in document["requests"]:
        if made := request["realization"]:
            stops = "; ".join(
                [*dict.fromkeys(map(stops_text, share_text.walks(request))), *share_text.missing(request)]
            )
            stops = stops + protection_mark(request) if made["segments"] else _DROPS
            facts = [
                "yes" if request["installed"] else "no",
                "; ".join([stops, *grace_text.state_lines(request, stops_text)]),
            ]
        elif made := request.get("borrowed"):
            facts = ["yes" if request["installed"] else "no", f"on loan: {stops_text(made)}"]
        else:
            marks = "loan recalled; " * request.get("recalled", False) + "dropping; " * request.get("dropping", False)
            facts = ["-", marks + request["reason"]["message"]]
        benefit = [request["benefit"]] * prices
        match = _match(request["match"], most=6) + share_text.options(request)
        facts += [brief_description(request)] * described
        rows.append([request["id"], request["state"], *benefit, match, *facts])
    header = ["ID", "STATE", *["BENEFIT"] * prices, "MATCH", "INSTALLED", "STOPS OR REASON"]
    return table(rows, header + ["DESCRIPTION"] * described) or ["no requests"]


def trace(document: Document) -> Iterator[str]:
    """Describe the rules along a request's walk."""
    if document.get("action") == "drop":
        yield f"{document['id']} {_DROPS}, at the switch where a packet enters"
    walks = [document, *document.get("others", ())]
    for number, walk in enumerate(walks, 1):
        which = f", {'closing ' * walk.get('closing', False)}walk {number}" if walks[1:] else ""
        yield from _traced_walk(document["id"] + which, walk)
    yield from shared_legend(document["forward"])
    if document["shadowed_by"]:
        yield f"Some of its packets go to requests whose match wins: {_some(document['shadowed_by'])}"


def _traced_walk(name: str, walk: Document) -> Iterator[str]:
    def rules(hops: list[Document]) -> Iterator[str]:
        rows = [row for hop in hops for row in _hop(hop)]
        yield from _indented(table(rows, ["SWITCH", "IN", "OUT", "TO", "PACKETS", "RULE"]))

    for way, title in (("forward", "forward"), ("reverse", "replies")):
        if hops := walk[way]:
            yield f"{name}, {title}:"
            yield from rules(hops)
    if (backup := walk.get("backup")) and (hops := backup["forward"] + backup["reverse"]):
        yield f"{name}, on its detours:"
        yield from rules(hops)
    for tap in walk.get("taps", ()):
        yield tap_text.traced_line(tap)
        yield from rules(tap["forward"] + tap["reverse"])


def hop_cells(hop: Document) -> list[Cell]:
    """Return a hop's switch, ports, next stop and count of packets."""
    packets = "MISSING" if hop["present"] is False else "-" if hop["packets"] is None else hop["packets"]
    ports = [str(hop.get(f"{key}_name", hop[key])) for key in ("in_port", "out_port")]
    return [hop["switch"] + " *" * ("shared" in hop), *ports, hop["to"], packets]


def shared_legend(hops: Iterable[Document]) -> Iterator[str]:
    """Explain the mark on shared hops, if there are any."""
    if any("shared" in hop for hop in hops):
        yield "* Shared by all who use the NAT's address. It counts them all, and any meter has the sum of their rates."


def _hop(hop: Document) -> Iterator[list[Cell]]:
    place = hop_cells(hop)
    if "matches" not in hop:  # a tenant is not shown the rules
        yield [*place, "-"]
        return
    others = len(hop["matches"]) - 1
    match = (hop["match"] or "any") + (f" (+{others} more)" if others else "")
    yield [*place, f"if {match}"]
    yield ["", "", "", "", "", f"   {hop['actions']}"]


def status(document: Document, prices: bool = False) -> Iterator[str]:
    """Describe what is wrong, then the totals, the theorem's conditions and the switches."""
    prices = prices or _is_priced(document)
    if found := problems(document):
        yield from [*table(found), ""]
    if "tenant" in document:
        yield from _tenant_totals(document, prices)
        return
    switches = document["switches"]
    key, word = ("connected", "connected") if document.get("role") == "follower" else ("in_step", "ready")
    ready = sum(switch[key] for switch in switches)
    caveat = health_text.caveat(document)
    role = "leader" if document.get("role") == "leader" else f"follower of {document.get('leader') or 'nobody for now'}"
    rows = [
        *([["Role", role]] if document.get("epoch") is not None else []),
        ["Policy", f"{document['policy']} (Phi {figure(document['phi'])})"],
        ["Requests", f"{document['accepted']:,} accepted, {document['standby']:,} on standby"],
        ["Benefit", figure(document["benefit"])],
        *_loans(document, prices),
        ["Upper bound", _upper_bound(document)],
        [
            "Switches",
            f"{ready} of {len(switches)} {word}{caveat}" if switches else "none are programmed",
        ],
        ["Theorem", _guarantee(document)],
    ]
    yield from table([row for row in rows if prices or row[0] not in ("Policy", "Benefit", "Upper bound", "Theorem")])
    if prices:
        yield from map(_broken_condition, document["broken_conditions"])
    if error := document.get("policy_error"):
        yield f"Last fault: {error}"
    if switches and document.get("unchecked"):
        yield f"Unchecked functions: {_some(document['unchecked'])}"
    if on_demand := document.get("on_demand"):
        yield f"On demand: {_some([' '.join((each['name'], each['state'])) for each in on_demand])}"
    if standby := document.get("standby_links"):
        yield f"Idle legs of bonds: {_some(standby)}"
    if unpoliced := [switch["name"] for switch in switches if switch["in_step"] and not switch["policed"]]:
        yield f"Unpoliced: {_some(unpoliced)}"
    if ports := document.get("unmatched"):
        yield f"Unmatched frames: {_some(list(_unmatched_counts(ports)), shown=5)}"
    noted: dict[str, list[str]] = {}
    for switch in switches:
        for note in switch.get("notes", ()):
            noted.setdefault(note, []).append(switch["name"])
    yield from (f"Note on {_some(names)}: {note}" for note, names in noted.items())


def _unmatched_counts(ports: Sequence[Document]) -> Iterator[str]:
    """Describe each port's count. Ports that have the same thing attached are named.

    >>> port = {"attached": ["nat"], "switch": "s1", "packets": 2, "dropped": True}
    >>> list(_unmatched_counts([port | {"port": 3}, port | {"port": 4, "port_name": "out"}]))
    ['2 from nat at s1 port 3', '2 from nat at s1 port out']
    """
    senders = ["/".join(row["attached"]) for row in ports]
    repeats = Counter(senders)
    for sender, row in zip(senders, ports, strict=True):
        place = f" at {row['switch']} port {row.get('port_name') or row['port']}" if repeats[sender] > 1 else ""
        yield f"{row['packets']:,} from {sender}{place}" + " (handed over)" * (not row["dropped"])


def _broken_condition(broken: Document) -> str:
    who = f"; not so for {_some(broken['requests'], broken['count'], 5)}" if broken["count"] else ""
    return f"  - {broken['requires']}{who}"


def _tenant_totals(document: Document, prices: bool) -> list[str]:
    requests = f"{document['accepted']:,} accepted, {document['standby']:,} on standby"
    rows = [
        ["Tenant", document["tenant"]],
        ["Requests", requests],
        *[["Benefit", figure(document["benefit"])]] * prices,
    ]
    return table([*rows, *_loans(document, prices)])


def _loans(document: Document, prices: bool) -> list[list[str]]:
    if not document.get("lend"):
        return []
    benefit = f", benefit {figure(document['borrowed_benefit'])}" if prices else ""
    return [["On loan", f"{document['borrowers']:,} of those on standby{benefit}"]]


def problems(document: Document) -> list[list[str]]:
    """Return a row for each thing that an operator must know of."""
    rows = health_text.controller_rows(document)
    rows += [[key.title(), _some(document[key], shown=20)] for key in ("down", "drained") if document[key]]
    rows += grace_text.status_rows(document)
    rows += health_text.problem_rows(document)
    if displaced := document["displaced"]:
        rows.append(["Displaced", f"{count(displaced, 'request')} lost service"])
        by_cause: dict[str, list[str]] = {}
        for request in document["displaced_requests"]:
            cause = f": {request['cause']['message']}" if request["cause"] else ""
            by_cause.setdefault(cause, []).append(request["id"])
        rows += [["", ", ".join(ids) + cause] for cause, ids in by_cause.items()]
        if rest := displaced - len(document["displaced_requests"]):
            rows.append(["", f"and {rest:,} more; see 'pathfold list --state standby'"])
    if total := document.get("unprotected"):
        rows.append(["Unprotected", _some([each["id"] for each in document["unprotected_requests"]], total)])
    if total := document.get("missing_shares"):
        rows.append(["Lost shares", _some(document["missing_share_requests"], total)])
    if total := document.get("missing_taps"):
        rows.append(["Missing taps", _some(document["missing_tap_requests"], total)])
    switches, leads = document["switches"], document.get("role") != "follower"
    for title, names in (
        ("Not connected", [s["name"] for s in switches if not s["connected"]]),
        ("Not in step", [s["name"] for s in switches if leads and s["connected"] and not s["in_step"]]),
    ):
        if names:
            rows.append([title, _some(names)])
    rows += [[f"Switch {switch['name']}", switch["problem"]] for switch in switches if switch.get("problem")]
    rows += health_text.warning_rows(switches)
    return rows + [["Cabling", mismatch["message"]] for mismatch in document.get("cabling", ())]


def _upper_bound(document: Document) -> str:
    """Give the bound, and the benefit's share of it unless an outage has lowered both."""
    bound = figure(document["upper_bound"])
    if document["down"] or document["drained"]:
        return f"{bound} (without what is down or drained)"
    if document["displaced"] or not document["upper_bound"]:
        return bound
    with_loans = f", or {_percent(document['ratio_with_loans'])} with loans" if document.get("lend") else ""
    return f"{bound} (the benefit is {_percent(document['ratio'])} of it{with_loans})"


def _percent(share: float) -> str:
    return f"{math.floor(1000 * share + 1e-3) / 10:.1f}%"


def _guarantee(document: Document) -> str:
    if not document["guaranteed_ratio"]:
        return "does not apply; it needs that"
    scope = " without what is down or drained" if document["down"] or document["drained"] else ""
    return f"guarantees {document['guaranteed_ratio']:.1%} of the optimum{scope}"


def _usage(name: str, place: str, usage: Document, health: Document) -> list[Cell]:
    states = {"down": not health["up"], "drained": health["drained"], "idle leg": health.get("standby")}
    condition = ", ".join(word for word, so in states.items() if so)
    used = round(100 * usage["utilization"], 1)
    loads = [usage[key] for key in ("load", "borrowed") if key in usage]
    return [name, place, *loads, usage["capacity"], used, usage.get("price", "-"), condition or "up"]


def network(document: Document) -> Iterator[str]:
    """Describe the links, servers and hosts, and any other node that is out of use."""
    links = []
    for link in document["links"]:
        names = link.get("port_names", [None, None])
        ends = [f"{end}:{name}" if name else end for end, name in zip(link["ends"], names, strict=True)]
        if "directions" in link:
            for way, pair in zip(link["directions"], (ends, ends[::-1]), strict=True):
                links.append(_usage(link["id"], " > ".join(pair), way, link))
        else:
            links.append(_usage(link["id"], " - ".join(ends), link, link))
    lends = any("borrowed" in part for part in document["links"] + document["nodes"])
    columns = ["LOAD", *["ON LOAN"] * lends, "CAPACITY", "USED %", "UNIT PRICE", "STATE"]
    if delays := {link["id"]: link["delay"] for link in document["links"] if link.get("delay")}:
        links = [[*row, delays.get(row[0], 0)] for row in links]
    set_aside = [f"{link['id']} {figure(link['backup_load'])}" for link in document["links"] if "backup_load" in link]
    yield from table(links, ["LINK", "ENDS", *columns, *["DELAY MS"] * bool(delays)])
    if set_aside:
        yield f"Of the loads, set aside for backups: {_some(set_aside, shown=20)}"
    servers = [_usage(n["id"], _functions(n), n, n) for n in document["nodes"] if n["kind"] == "server"]
    if servers:
        yield from ["", *table(servers, ["SERVER", "FUNCTIONS", *columns])]
    instances = (each for node in document["nodes"] for each in node.get("instances", ()))
    if plugged := [[each["name"], *_function_ports(each)] for each in instances if each.keys() & _PORT_DETAILS]:
        yield from ["", *table(plugged, ["FUNCTION", "IN PORT", "OUT PORT"])]
    if hosts := [n for n in document["nodes"] if n["kind"] == "host"]:
        more = [key for key in ("vlan", "routes", "bond") if any(key in n for n in hosts)]
        rows = [[n["id"], n["ip"], n["ip6"], n["mac"], *(_listed(n.get(key, "-")) for key in more)] for n in hosts]
        yield from ["", *table(rows, ["HOST", "IPV4", "IPV6", "MAC", *map(str.upper, more)])]
    for node in document["nodes"]:
        if node["kind"] != "server" and (node["drained"] or not node["up"]):
            yield f"{node['kind']} {node['id']} is {'drained' if node['up'] else 'down'}"


def _functions(server: Document) -> str:
    """List a server's functions, with the taps, the delays and those that are down, drained or not running marked."""
    marks = {
        each["function"]: "(tap)" if each["mode"] == "tap" else f"({each['delay']:.10g} ms)" if "delay" in each else ""
        for each in server.get("instances", ())
    }
    for each in server.get("instances", ()):
        if server["up"] and each.get("health") in ("down", "stopped", "starting"):
            marks[each["function"]] += f"({each['health']})"
        if each.get("drained"):
            marks[each["function"]] += "(drained)"
    return " ".join(name + marks.get(name, "") for name in server["functions"])


def _function_ports(instance: Document) -> list[str]:
    """Return a function's in and out port, each by name if it has one, and with its switch if those differ."""
    names, switches = (instance.get(key, [None, None]) for key in _PORT_DETAILS)
    sides = zip(switches, names, instance["ports"], strict=True)
    return [(f"{switch}:" if switch else "") + (name or str(number)) for switch, name, number in sides]


def _listed(value: object) -> str:
    return " ".join(value) if isinstance(value, list) else "yes" if value is True else str(value)


def event(document: Document, dated: bool = False) -> Iterator[str]:
    """Describe an event in one line."""
    words = [time.strftime("%Y-%m-%d " * dated + "%H:%M:%S", time.localtime(document["time"])), f"#{document['id']}"]
    words.append(f"{document['type']:<9}")
    words += [f"{kind} {document[kind]}" for kind in ("link", "function", "node") if kind in document]
    if "request" in document:
        lent = f", and {figure(document['borrowed_benefit'])} on loan" if "borrowed_benefit" in document else ""
        words.append(f"{document['request']}  (total benefit {figure(document['benefit'])}{lent})")
    words += health_text.skipped_text(document) + share_text.missing(document)
    if "until" in document:
        words.append(grace_text.until(document["until"]))
    if "changed" in document:
        words.append(f"changed: {', '.join(document['changed'])}")
    if values := list(changed_values(as_written(document.get("before", {})), as_written(document.get("after", {})))):
        words.append(f"({'; '.join(textwrap.shorten(each, 100, placeholder=' ...') for each in values)})")
    if "by" in document:
        words.append(f"by {document['by']}")
    if document.get("reason"):
        words.append(document["reason"]["message"])
    if document["type"] == "reset":
        words.append("the history does not hold the events asked for; going on from now")
    if description := brief_description(document):
        words.append(f'"{description}"')
    yield "  ".join(words).rstrip()


def _effects(document: Document, dry_run: bool) -> Iterator[str]:
    """Describe every effect, the gravest first, and name everyone who loses anything."""
    if "effects" not in document:
        yield "  this controller is of an older version, which does not tell every effect"
        for key in ("standby", "displaced", "missing_taps", "accepted"):
            if ids := document.get(key):
                yield f"  {key}: {', '.join(ids)}"
        return
    groups = effect_text.grouped(document["effects"], dry_run)
    for words, ids, loss in groups:
        yield f"  {words}: {', '.join(ids) if loss else _some(ids)}"
    if dry_run and not any(loss for _, _, loss in groups):
        yield "  nobody would lose anything" if groups else "  no request's service would change"


def drain(document: Document, dry_run: bool) -> Iterator[str]:
    """Describe a drain, or its end."""
    kind = next(each for each in ("link", "node", "function") if each in document)
    done, would = ("drained", "drained") if document["drained"] else ("no longer drained", "given back")
    yield f"{kind} {document[kind]}: " + (f"would be {would}; nothing has changed" if dry_run else done)
    yield from _effects(document, dry_run)


def rebalance(document: Document, dry_run: bool) -> Iterator[str]:
    """Describe a rebalance."""
    if not document["moved"]:
        yield "no request would gain by another walk"
        return
    yield count(len(document["moved"]), "request") + (" would move; nothing has changed" if dry_run else " moved")
    yield from _effects(document, dry_run)


def reload(document: Document, dry_run: bool) -> Iterator[str]:
    """Describe a reload."""
    reloaded = "would be reloaded; nothing has changed" if dry_run else "reloaded"
    yield f"topology {reloaded}" if document["changed"] else "the topology has not changed"
    if "tokens_changed" in document:
        yield f"tokens {reloaded}" if document["tokens_changed"] else "the tokens have not changed"
    yield from _effects(document, dry_run)
    if ids := document.get("not_allowed"):
        yield f"  {'would stay' if dry_run else 'still'} active, but no longer allowed: {', '.join(ids)}"
