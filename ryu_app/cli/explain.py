"""``pathfold explain`` and ``pathfold unmatched``: what happens to a packet, and where frames match no request."""

from __future__ import annotations

from collections.abc import Iterator

import click

from ryu_app.cli.api_client import ApiClient, client_options
from ryu_app.cli.render import Document, brief_description, hop_cells, shared_legend, stops_text
from ryu_app.cli.text import Cell, safe, table


@click.command("explain")
@click.argument("source")
@click.argument("destination")
@click.option("--protocol", metavar="P", help="tcp, udp, icmp, ... or a number. Default: tcp with a port, else icmp.")
@click.option("--dst-port", metavar="N", help="A number, or a name such as https. Default: 49152, an ephemeral port.")
@click.option("--src-port", metavar="N", help="Default: the same.")
@click.option("--dscp", metavar="N", help="A number, or a name such as EF. Default: 0.")
@click.option("--ip-version", metavar="4|6", help="Default: that of the addresses; 4 between names.")
@click.option("--seconds", metavar="S", help="How long to watch the counters, up to 10. Default: 1.")
@click.option("--check", is_flag=True, help="Exit with 1 if the packet is not carried.")
@client_options
def explain_command(client: ApiClient, check: bool, **query: str | None) -> None:
    """Say what happens to a packet, and why. SOURCE and DESTINATION are hosts' names or IP addresses.

    It names the request that the packet matches, its walk, and the hop where the counters stop; or the requests that
    come nearest. It sends no packet, so keep your own traffic running meanwhile.

    \b
    Examples:
      pathfold explain h1 h2
      pathfold explain h1 198.51.100.7 --protocol tcp --dst-port 443
    """
    answer = client.call("GET", "/v1/explain", None, None, **query)
    client.report(answer, _explanation)
    if check and (cause := _why_not_carried(answer)):
        raise click.ClickException(safe(f"the packet is not carried: {cause}"))


def _why_not_carried(document: Document) -> str | None:
    """Return what keeps a packet from its destination, if anything. That nobody sends or answers is no fault.

    Nor is what only the totals show, since they may be from before it was mended.
    """
    stop = document["stop"]
    if document["verdict"] != "carried":
        return str(document["summary"])
    if not stop or stop["code"] in ("nothing_sent", "no_reply"):
        return None
    recent = document["hops"][0]["recent"]
    if (stop["code"] in ("function", "link") and not recent) or (stop["code"] == "other_leg" and recent is None):
        return None
    return str(stop["message"])


@click.command("unmatched")
@client_options
def unmatched_command(client: ApiClient) -> None:
    """Count, for each switch port, the frames that matched no request.

    \b
    Example:
      pathfold unmatched
    """
    client.report(client.call("GET", "/v1/unmatched"), _unmatched)


def _end(host: str | None, address: str, port: int | None) -> str:
    return (f"{host} ({address})" if host else address) + (f" port {port}" if port else "")


def _named(candidate: Document) -> str:
    return f"{candidate['id']} ({candidate['state']})"


def _explanation(document: Document) -> Iterator[str]:
    packet, request, stop = document["packet"], document["request"], document["stop"]
    protocol = packet["protocol"] if isinstance(packet["protocol"], str) else f"protocol {packet['protocol']}"
    source = _end(packet["from"], packet["src_ip"], packet["src_port"])
    destination = _end(packet["to"], packet["dst_ip"], packet["dst_port"])
    mark = f", DSCP {packet['dscp']}" if packet["dscp"] else ""
    rows = [["Packet", f"{protocol} from {source} to {destination}{mark}"], ["Verdict", document["summary"]]]
    if request and "description" in request:
        rows.append(["Description", brief_description(request, most=200)])
    made = request and (request["realization"] or request.get("borrowed") or request.get("former"))
    if made and made["segments"]:
        stops = made["stops"][::-1] if document["reply"] else made["stops"]
        walk = stops_text({"stops": stops, "skipped": made.get("skipped")})
        rows.append(["Lost walk" if made is request.get("former") else "Walk", walk])
    if stop:
        finding, _, advice = stop["message"].partition(". ")
        rows += [
            ["Outranked" if stop["code"] == "foreign_rule" else "Counters", finding],
            *([["", advice]] if advice else []),
        ]
    elif document["hops"] and all(hop["present"] and hop["packets"] != 0 for hop in document["hops"]):
        rows.append(["Counters", "every hop has counted packets"])
    rows += [["Also matches", _named(each)] for each in document["also_matching"]]
    rows += [["Nearest", f"{_named(each)}: {'; '.join(each['differences'])}"] for each in document["nearest"]]
    yield from table(rows + [["Note", note] for note in document["notes"]])
    if hops := [_hop(hop, bool(stop and stop["hop"] == index)) for index, hop in enumerate(document["hops"])]:
        yield from ["", *table(hops, ["WAY", "SWITCH", "IN", "OUT", "TO", "PACKETS", "RECENT", ""])]
        yield from shared_legend(document["hops"])


def _hop(hop: Document, stops_here: bool) -> list[Cell]:
    way, recent = "reply" if hop["reply"] else "forward", "-" if hop["recent"] is None else hop["recent"]
    return [way, *hop_cells(hop), recent, "<- stops here" * stops_here]


def _unmatched(document: Document) -> Iterator[str]:
    rows = [
        [
            row["switch"],
            str(row.get("port_name", row["port"])),
            ", ".join(row["attached"]),
            row["packets"],
            row["bytes"],
            _fate(row),
        ]
        for row in document["ports"]
    ]
    yield from table(rows, ["SWITCH", "PORT", "FROM", "FRAMES", "BYTES", "FATE"]) or ["no unmatched frames are counted"]
    if document["unanswered"]:
        yield f"No answer from {', '.join(document['unanswered'])}; any counts of theirs are older."


def _fate(row: Document) -> str:
    return "dropped" if row["dropped"] else "handed over"
