// What the details panel shows of a link or a node.

import { html } from "./dom.js";
import { drain } from "./drain.js";
import { duration, number, rate } from "./format.js";
import { functionSection, troubleSection } from "./health-view.js";
import { usage } from "./network.js";
import { showsPrices } from "./prices.js";
import { isTenant } from "./role.js";
import { chooser, facts, fullest, joined, section, tag, usageRow } from "./widgets.js";

function loadFacts(part, status) {
  const ways = part.directions?.map((way) => [`From ${way.from}`, usage(way)]) ?? [["Load", usage(part)]];
  const spare = ["For backups", part.backup_load && `${number(part.backup_load)} Mbit/s of the load`];
  if (isTenant()) return section("Your use", facts(ways));
  const onLoan = ({ from, borrowed }) => [from ? `On loan from ${from}` : "On loan", borrowed && rate(borrowed)];
  const loans = (part.directions ?? [part]).map(onLoan);
  const price = ["Unit price", showsPrices(status) && `${number(part.price)} per Mbit/s`];
  return section("Use", facts([...ways, spare, ...loans, price]));
}

/** Returns the ports of a link or a function, as in "s1 eth3 (5)". `owners` are their switches, where those are known. */
function portsOf({ ports, port_names = [] }, owners = []) {
  const port = (value, name) => (name === "LOCAL" ? name : name ? `${name} (${value})` : value);
  const texts = (ports ?? []).map((value, at) => value && [owners[at], port(value, port_names[at])].filter(Boolean).join(" "));
  return texts.filter(Boolean).join(" and ");
}

function identity(part) {
  const plugged = part.instances?.filter(({ ports }) => ports) ?? [];
  const rows = [
    ["Ends", part.ends && joined(part.ends.map((end) => chooser("node", end)), " and ")],
    ["Ports", part.ends ? portsOf(part, part.ends) : plugged.map((each) => `${each.function}: ${portsOf(each, each.switches)}`).join("; ")],
    ["Bond", part.bond && "its links are one bond"],
    ["Same port as", part.shared_with && joined(part.shared_with.map((id) => chooser("link", id)), ", ")],
    ["Functions", part.functions?.join(", ")],
    ["Delay", part.delay && `${duration(part.delay)} one way`],
    ["Taps", part.instances?.filter(({ mode }) => mode === "tap").map((each) => each.function).join(", ")],
    ["Delays", part.instances?.filter(({ delay }) => delay).map((each) => `${each.function} ${duration(each.delay)}`).join(", ")],
    ["Datapath id", part.dpid],
    ["IPv4", part.ip],
    ["IPv6", part.ip6],
    ["Routes", part.routes?.join(", ")],
    ["VLAN", part.vlan],
    ["MAC", part.mac],
  ];
  return section("About", facts(rows));
}

function linksOf(node, network) {
  const links = [...network.link.values()].filter(({ ends }) => ends.includes(node.id));
  return section("Links", html("ul", {}, fullest(links, Infinity).map(usageRow)));
}

export const partView = (part, network, status) => ({
  title: part.id,
  tags: [
    tag(part.kind),
    part.up ? tag("up", "good") : tag("down", "error"),
    part.drained && tag("drained", "wait"),
    part.standby && tag("idle leg"),
  ],
  parts: [part],
  sections: [
    troubleSection(part, status),
    identity(part),
    functionSection(part),
    part.capacity && loadFacts(part, status),
    !part.ends && linksOf(part, network),
  ],
  action: { label: part.drained ? "Stop draining" : "Drain", run: () => drain(part) },
});
