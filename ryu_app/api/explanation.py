"""Answers "why does my packet not arrive?": the request that it matches, its walk, and where the counters stop."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.api.parameters import ExplainQuery
from ryu_app.model.addresses import Owners, span
from ryu_app.model.errors import InputError, show, some_of, unknown
from ryu_app.model.match import AH, ICMP, PORT_PROTOCOLS, PROTOCOLS, Match
from ryu_app.model.network import Network, instance_name
from ryu_app.rules.compiler import has_walk
from ryu_app.rules.flows import vlan_vid
from ryu_app.rules.lookup import Candidate, Lookup, Packet, look_up, protocol_name
from ryu_app.rules.walk import functions
from ryu_app.service.access.caller import CALLER, calling_tenant
from ryu_app.service.exceptions import NotFoundError, UnavailableError
from ryu_app.service.service import Service
from ryu_app.switches.diagnosis import Hop, Stop, counted_hops, packet_fields, port_of, rule_in_the_way, telling_walk
from ryu_app.switches.hops import trace
from ryu_app.switches.readings import Live

EPHEMERAL_PORT = 49152  # stands for a port that is not given
_MOST_NAMED = 5
_ATTEMPTS = 3
_BY_COMPARING = ("function", "link", "no_reply")  # the stops that are found by comparing two hops' counts
_NEVER_CHANGED = (["accepted"], ["standby", "accepted"], ["departed", "accepted"], ["standby", "lent"])  # last events
_SAME_AGE = 2  # seconds
_COUNTER_LAG = 0.6  # seconds; Open vSwitch brings its counters up to date twice a second


def explain(service: Service, query: ExplainQuery, pause: Callable[[], None]) -> dict[str, Any]:
    """Return what happens to a packet, and why. Raises InputError for an unknown host or an impossible packet."""
    for _ in range(_ATTEMPTS):
        with suppress(NotFoundError):  # its request left or moved meanwhile
            return _explain(service, query, pause)
    raise UnavailableError("the requests that match keep leaving or moving; ask again")


def _explain(service: Service, query: ExplainQuery, pause: Callable[[], None]) -> dict[str, Any]:
    network, entries = service.entries()
    entries = [(entry.loan and entry.on_wire) or entry for entry in entries]
    (packet, found), *from_others = sorted(_lookups(network, entries, query, pause), key=_distance)
    sender, receiver, _ = packet
    sharers = _nat_sharers(packet, found)
    if sharers:
        found.matching.sort(key=lambda each: each is not sharers[0])
    answer: dict[str, Any] = {
        "packet": _packet_view(packet),
        "request": None,
        "reply": False,
        "hops": [],
        "stop": None,
        "also_matching": [_candidate_view(each) for each in found.matching[1 : 1 + _MOST_NAMED]],
        "nearest": [] if found.matching else [_candidate_view(each) for each in found.nearest[:_MOST_NAMED]],
        "notes": [
            f"{other.sender} has this source address too; from there {_subject(its)}" for other, its in from_others
        ],
    }
    if sharers[1:]:
        names = ", ".join(each.entry.id for each in sharers[:_MOST_NAMED]) + " and more" * bool(sharers[_MOST_NAMED:])
        answer["notes"].append(f"{names} share this address; the NAT gives each reply to the one that it answers")
    on_the_wire = service.switching.on_the_wire(network)
    if found.contested:
        answer["notes"] += _foreign_notes(service, on_the_wire, packet, 0)
        return answer | {"verdict": "dropped", "summary": _why_contested(packet, found)}
    if not found.matching:
        answer |= {"verdict": "unmatched", "summary": _why_unmatched(network, packet)}
    else:
        entry, reply, _ = found.matching[0]
        answer |= {"request": service.request(entry.id), "reply": reply}
        subject = _subject(found)
        why = f": {reason['message']}" if (reason := answer["request"].get("reason")) else ""
        if entry.placed and not entry.route:
            rule = "has 'action: drop'" if entry.request.action == "drop" else "waits, and has 'while_waiting: drop'"
            answer["notes"] += _foreign_notes(service, on_the_wire, packet, entry.allocation.priority)
            return answer | {"verdict": "dropped", "summary": f"{subject}, which {rule}, so it is dropped{why}"}
        if entry.accepted:
            followed = _follow(service, on_the_wire, entry, reply, packet, query.seconds)
            answer |= followed | {"notes": answer["notes"] + followed["notes"]}
            state = "is on standby, and has a loan" if entry.loan else "is accepted"
            answer |= {"verdict": "carried", "summary": f"{subject}, which {state}"}
            if awaited := _awaited_instances(service, network, entry):
                fate = f"until {some_of(awaited)} has started it is dropped, unless an earlier walk still carries it"
                answer |= {"verdict": "dropped", "summary": f"{answer['summary']}; {fate}"}
            answer["notes"] += [*_skip_notes(entry), *_tap_notes(entry)]
            if reply and entry.request.stateful:
                answer["summary"] += (
                    " and stateful, so it is dropped unless it belongs to a connection from the other end"
                )
            if receiver and not reply and not look_up(network, entries, packet.reply(), pause).matching:
                answer["notes"] += ["no request carries its replies"] * (not entry.request.symmetric)
        else:
            state = f"has lost its {'loan' if entry.loan else 'walk'}" if entry.placed else "is on standby"
            fate = "dropped" if entry.placed else _fate(network)
            answer["verdict"] = "recalled" if entry.loan else "displaced" if entry.placed else "standby"
            answer["summary"] = f"{subject}, which {state}, so it is {fate}{why}"
    if sender and not answer["hops"]:
        answer["notes"] += _foreign_notes(service, on_the_wire, packet, 0)
    if sender and (not answer["hops"] or answer["stop"]):
        answer["notes"] += _sender_notes(service, on_the_wire, packet)
    if sender:  # every hop counts a packet that is then delivered to the wrong MAC
        answer["notes"] += _status_notes(service, on_the_wire, packet, answer["hops"])
    return answer


def hosts_of(network: Network, query: ExplainQuery) -> tuple[Owners, Owners]:
    """Return the hosts that have a packet's source address, and its destination address."""
    header = _header(network, query)
    return _owners(network, header.src_ip), _owners(network, header.dst_ip)


def visible_trace(network: Network, entry: Entry, live: Live | None) -> dict[str, Any]:
    """Return an entry's trace. A tenant gets no counts beyond a NAT's shared address, since they are others' too."""
    found = trace(network, entry, live)
    for walk in _walks(found) if calling_tenant() else ():
        shared = {hop["segment"] for hop in walk["forward"] if "shared" in hop}
        for part in filter(None, (walk, walk.get("backup"), *walk.get("taps", ()))):
            for hop in part["forward"] + part["reverse"]:
                if hop["segment"] in shared:
                    hop |= {"packets": None, "bytes": None, "shared": True}
    return found


def _walks(traced: dict[str, Any]) -> list[dict[str, Any]]:
    return [traced, *traced.get("others", ())]


def _owners(network: Network, address: str | None) -> Owners:
    """Return the hosts that have an address. If some are the calling tenant's, return just those."""
    hosts, caller = network.addresses.hosts_of(address or ""), CALLER.get()
    return tuple(host for host in hosts if caller and caller.quota and host in caller.quota.hosts) or hosts


def _lookups(
    network: Network, entries: list[Entry], query: ExplainQuery, pause: Callable[[], None]
) -> Iterator[tuple[Packet, Lookup]]:
    """Yield the packet as each host that has its source address would send it, and the requests that it meets."""
    header, (senders, receivers) = _header(network, query), hosts_of(network, query)
    for sender in senders or ("",):
        packet = Packet(sender, sender if sender in receivers else next(iter(receivers), None), header)
        found = look_up(network, entries, packet, pause) if sender and sender not in receivers else Lookup([], [])
        for entry, reply, _ in found.matching[:1]:
            made = entry.realization or entry.former
            if made and (end := made.stops[0 if reply else -1].node) in receivers:
                packet = packet._replace(receiver=end)
        yield packet, found


def _distance(lookup: tuple[Packet, Lookup]) -> tuple[int, int]:
    """Put first the sender whose packet is carried, then one whose packet matches, then the nearest miss."""
    matching, nearest, _ = lookup[1]
    if matching:
        return 0, not has_walk(matching[0].entry)
    return (1, len(nearest[0].differences)) if nearest else (2, 0)


def _nat_sharers(packet: Packet, found: Lookup) -> list[Candidate]:
    """Return, for a packet to a NAT's address, the best request of each host behind it. Those served come first."""
    best: dict[tuple[str, ...], Candidate] = {}
    for each in found.matching if packet.receiver is None else ():
        if each.entry.placed:
            best.setdefault(each.entry.request.sources, each)
    return sorted(best.values(), key=lambda each: not has_walk(each.entry))


def _subject(found: Lookup) -> str:
    if not found.matching:
        return "it matches no request"
    entry, reply, _ = found.matching[0]
    return f"it matches {'the replies of ' * reply}request {entry.id}"


def _address(network: Network, field: str, text: str) -> tuple[str | None, str | None]:
    """Return the IPv4 and the IPv6 address that a host's name, or an address, stands for."""
    if node := network.nodes.get(text):
        if node.kind != "host":
            raise InputError(field, f"{show(text)} is a {node.kind}; packets go from host to host")
        return node.ip, node.ip6
    with suppress(ValueError):
        address = ip_address(text.partition("%")[0])
        return (str(address), None) if address.version == 4 else (None, str(address))
    if "/" in text or ":" in text or text.replace(".", "").isdecimal():
        raise InputError(field, f"must be a host's name or one IP address, not {show(text)}")
    raise InputError(field, unknown("host", text, network.hosts))


def _header(network: Network, query: ExplainQuery) -> Match:
    """Return the packet that a query describes, with what it leaves out filled in."""
    ends = _address(network, "source", query.source), _address(network, "destination", query.destination)
    pairs = {v: pair for v, pair in zip((4, 6), zip(*ends, strict=True), strict=True) if all(pair)}
    if not pairs:
        raise InputError("destination", "is of another IP version than the source")
    if (version := query.ip_version or min(pairs)) not in pairs:
        raise InputError("ip_version", f"is {version}, but an address is IPv{min(pairs)}")
    protocol = query.protocol or (PROTOCOLS["tcp"] if query.src_port or query.dst_port else ICMP)
    if version == 6 and protocol == AH:
        raise InputError("protocol", "in IPv6 a switch looks past AH; ask for the protocol that follows it")
    if protocol in PORT_PROTOCOLS:
        src_port, dst_port = ((port or EPHEMERAL_PORT,) * 2 for port in (query.src_port, query.dst_port))
        return Match(protocol, src_port, dst_port, query.dscp, version, *pairs[version])
    if query.src_port or query.dst_port:
        raise InputError("src_port" if query.src_port else "dst_port", "needs protocol tcp, udp or sctp")
    return Match(protocol, None, None, query.dscp, version, *pairs[version])


def _packet_view(packet: Packet) -> dict[str, Any]:
    header = packet.header
    return {
        "from": packet.sender or None,
        "to": packet.receiver,
        "src_ip": header.src_ip,
        "dst_ip": header.dst_ip,
        "protocol": protocol_name(header.protocol),
        "src_port": header.src_port and header.src_port[0],
        "dst_port": header.dst_port and header.dst_port[0],
        "dscp": header.dscp,
    }


def _candidate_view(found: Candidate) -> dict[str, Any]:
    state = "accepted" if found.entry.accepted and not found.entry.loan else "standby"
    return {"id": found.entry.id, "state": state, "reply": found.reply, "differences": found.differences}


def _fate(network: Network) -> str:
    """Return what the switches do with a packet that no rule of a request takes."""
    unmatched = network.dataplane.unmatched
    if isinstance(unmatched, int):
        return f"handed to table {unmatched}"
    return "dropped" if unmatched == "drop" else "handed to the switch's normal forwarding"


def _why_contested(packet: Packet, found: Lookup) -> str:
    protocol, owners = protocol_name(packet.header.protocol), some_of([each.entry.id for each in found.contested])
    return (
        f"a switch cannot see what follows the header {protocol}, and the requests that may own it ({owners}) "
        f"have different chains, so it is dropped; add a request for 'protocol: {protocol}' to choose"
    )


def _why_unmatched(network: Network, packet: Packet) -> str:
    sender, receiver, header = packet
    advice = "if it lies behind a host, add it to that host's 'routes'"
    if not sender:
        return f"no host has the address {header.src_ip}, so it matches no request and is {_fate(network)}; {advice}"
    if sender == receiver:
        return f"both addresses belong to {sender}, so it never reaches a switch"
    if receiver:
        receivers = " or ".join(_owners(network, header.dst_ip))
        return f"no request from {sender} to {receivers} matches it, so it is {_fate(network)}"
    for node in network.nodes.values():
        for function in node.functions.values():
            if any(pool and span(pool).covers(span(header.dst_ip or "")) for pool in (function.snat, function.snat6)):
                owner = f"{header.dst_ip} is an address of {function.name} on {node.name}"
                return f"{owner}, and no request's replies match it, so it is {_fate(network)}"
    return f"no host has the address {header.dst_ip}, so it matches no request and is {_fate(network)}; {advice}"


def _follow(
    service: Service, network: Network, entry: Entry, reply: bool, packet: Packet, seconds: float
) -> dict[str, Any]:
    """Read an accepted entry's counters, and say where they stop.

    Unless ``seconds`` is 0 they are read again after that time, and once more if they seem to stop, in case one lags.
    """
    live = service.switching.live_rules(entry)
    before = after = visible_trace(network, entry, live)
    if live is None:
        return {"hops": counted_hops(before, after, reply), "notes": ["this controller runs without switches"]}
    for wait in (seconds, _COUNTER_LAG):
        if seconds and live.tables:
            time.sleep(wait)
            after = visible_trace(network, entry, service.switching.live_rules(entry))
        walks = [counted_hops(old, new, reply) for old, new in zip(_walks(before), _walks(after), strict=True)]
        hops, stop = telling_walk(walks, packet.sender, protocol_name(packet.header.protocol))
        if not stop:
            break
    if stop and (service.entry(entry.id)[1].on_wire or entry).realization != entry.realization:
        raise NotFoundError("id", "the walk whose counters were read has gone")
    notes = []
    if hops[0]["packets"] and not hops[0]["recent"]:
        if _counted_for_equally_long(service, entry, live):
            notes.append("no packet was seen during this call, so the totals were compared; they may be from earlier")
        else:
            notes.append("no packet was seen during this call, and the hops' totals began at different times")
            stop = None if stop and stop.code in _BY_COMPARING else stop
    stop = _foreign_stop(service, network, entry, packet, hops) or stop
    if walks[1:]:
        notes.append(f"it has {len(walks)} walks, and a connection keeps to one; this is walk {walks.index(hops) + 1}")
    return {"hops": hops, "stop": stop and stop._asdict(), "notes": notes}


def _counted_for_equally_long(service: Service, entry: Entry, live: Live) -> bool:
    """Return whether an entry's rules all began to count together, so that their totals can be compared.

    Their ages show a rule that a switch has lost or that others had first. They do not show a move or an update, since
    a rule that is overwritten gets a new age and keeps its count.
    """
    ages = [flow.age for table in live.tables.values() for flow in table.flows.values()]
    history = [event["type"] for event in service.history(2, None, entry.id)["events"]]
    return history in _NEVER_CHANGED and max(ages, default=0) - min(ages, default=0) <= _SAME_AGE


def _awaited_instances(service: Service, network: Network, entry: Entry) -> list[str]:
    """Return the instances on demand that an entry's walks need, and that are yet to start."""
    used = entry.realization.needed_instances if entry.realization else ()
    names = {instance_name(*instance) for instance in used if instance in network.on_demand}
    rows = service.status()["on_demand"] if names and service.launches else ()
    return [row["name"] for row in rows if row["name"] in names and row["state"] != "running"]


def _foreign_stop(service: Service, network: Network, entry: Entry, packet: Packet, hops: list[Hop]) -> Stop | None:
    """Return the first hop at which someone else's rule gets a packet, or its reply, before the request's does."""
    assert entry.realization
    has_nat = any(each and each.translates for each in functions(network, entry.realization))
    foreign = service.switching.foreign_rules()
    for index, hop in enumerate(hops):
        header = packet.header if hop["reply"] == hops[0]["reply"] else packet.header.mirrored()
        fields = packet_fields(header, translated=has_nat and index > 0)
        fields += (("vlan_vid", vlan_vid(network.nodes[packet.sender].vlan)),) if index == 0 else ()
        if rule := rule_in_the_way(foreign.get(hop["switch"], ()), hop["in_port"], fields, hop["priority"]):
            text = f"someone else's rule on {hop['switch']} gets the packets at port {port_of(hop, 'in')} first"
            # A tenant is not shown the rule, whose match may have others' addresses.
            advice = ". Ask the operator" if calling_tenant() else f": {rule.text}. Delete it, or lower its priority"
            return Stop("foreign_rule", index, text + advice)
    return None


def _foreign_notes(service: Service, network: Network, packet: Packet, priority: int) -> Iterator[str]:
    """Yield the rules of others that get a packet at its sender's ports, so that the verdict may not hold."""
    host, foreign = network.nodes[packet.sender], service.switching.foreign_rules()
    fields = (*packet_fields(packet.header), ("vlan_vid", vlan_vid(host.vlan)))
    for switch, port in network.host_ports(host):
        if rule := rule_in_the_way(foreign.get(switch, ()), port, fields, priority):
            yield f"someone else's rule on {switch} gets it first, and may send it on: {rule.text}"


def _skip_notes(entry: Entry) -> Iterator[str]:
    for function in dict.fromkeys(entry.realization.skipped) if entry.realization else ():
        yield f"it skips {function}, as 'fail_open' allows, until an instance of that is up and has room"


def _tap_notes(entry: Entry) -> Iterator[str]:
    for tap in entry.realization.taps if entry.realization else ():
        if tap.branch:
            yield f"{tap.function} on {tap.node} gets a copy, made at {tap.branch.nodes[0]}"
        else:
            yield f"the tap {tap.function} is missing, and gets no copy; that does not stop the packet"


def _sender_notes(service: Service, network: Network, packet: Packet) -> Iterator[str]:
    """Yield what could explain that a packet does not reach its request."""
    host = network.nodes[packet.sender]
    if not (ports := network.host_ports(host)):
        yield f"{host.name} has no link"
        return
    switches = {switch for switch, _ in ports}
    for row in service.switching.unmatched(switches)["ports"]:
        if (place := (row["switch"], row["port"])) in ports:
            counted = f"has counted {row['packets']:,} frames that matched no request"
            yield f"{row['switch']} port {network.stated_port(*place)} {counted}"
    if host.vlan:
        yield f"{host.name}'s frames must have the VLAN tag {host.vlan}"


def _status_notes(service: Service, network: Network, packet: Packet, hops: list[Hop]) -> Iterator[str]:
    """Yield what the status says of the two hosts and the walk."""
    switches = {switch for switch, _ in network.host_ports(network.nodes[packet.sender])}
    passed = {(hop["switch"], hop[key]) for hop in hops for key in ("in_port", "out_port")}
    nodes = {packet.sender, packet.receiver}
    links = [link for link in network.links.values() if nodes & {*link.ends} or passed & {*link.switch_ports}]
    parts = {("link", link.id) for link in links} | {("node", end) for link in links for end in link.ends}
    status = service.switching.status()
    for each in status["cabling"]:
        if ("node", each.get("node")) in parts or ("link", each.get("link")) in parts:
            yield each["message"]
    for each in status["switches"]:
        if each["name"] in switches and not each["connected"]:
            yield f"{each['name']} is not connected to the controller"
