// What the details panel shows of a link or a node.

import { html } from "./dom.js";
import { drain } from "./drain.js";
import { duration, number, rate } from "./format.js";
import { graceNote } from "./grace-view.js";
import { functionSection, instanceOffer, troubleSection, whyDown } from "./health-view.js";
import { fullest, loadRow, reservedText } from "./load-view.js";
import { outage } from "./network.js";
import { showsPrices } from "./prices.js";
import { isTenant } from "./role.js";
import { usage, usedText, useOf } from "./usage.js";
import { chooser, facts, joined, muted, section, tag } from "./widgets.js";

/** Returns the rows on what a link is measured to carry. */
function measured({ type, id }) {
  if (type !== "link") return [];
  const { directions, between_functions } = usage.links.get(id) ?? {};
  const ways = directions?.map((way) => [`Used from ${way.from}`, usedText(way)]) ?? [["Used", useOf("links", id)]];
  return [...ways, ["Between functions", between_functions && `${rate(between_functions)}, counted as used and not as reserved`]];
}

function loadFacts(part, status) {
  const ways = part.directions?.map((way) => [`From ${way.from}`, reservedText(way)]) ?? [["Reserved", reservedText(part)]];
  if (isTenant()) return section("Your use", facts(ways));
  const spare = ["For backups", part.backup_load && `${rate(part.backup_load)} of what is reserved`];
  const onLoan = ({ from, borrowed }) => [from ? `On loan from ${from}` : "On loan", borrowed && rate(borrowed)];
  const loans = (part.directions ?? [part]).map(onLoan);
  const price = ["Unit price", showsPrices(status) && `${number(part.price)} per Mbit/s`];
  return section("Use", facts([...ways, spare, ...loans, ...measured(part), price]));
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
  return section("Links", html("ul", {}, fullest(links, Infinity).map(loadRow)));
}

const drainInstance = ({ name, drained }) => drain({ type: "function", kind: "function", id: name, drained });

export const partView = (part, network, status) => ({
  title: part.id,
  tags: [
    tag(part.kind),
    !part.up && tag("down", "error"),
    part.drained && tag("drained", "wait"),
    part.drainedEnd && [tag("out of use", "wait"), muted("since ", chooser("node", part.drainedEnd), " is drained")],
    !outage(part) && tag("up", "good"),
    part.standby && tag("idle leg"),
    graceNote(part.type, part.id, status),
    !part.up && whyDown(part.id, status),
  ],
  parts: [part],
  sections: [
    troubleSection(part, status),
    part.capacity && loadFacts(part, status),
    functionSection(part, status),
    identity(part),
    !part.ends && linksOf(part, network),
  ],
  action: { label: part.drained ? "Stop draining" : "Drain", run: () => drain(part) },
  ...Object.fromEntries((part.instances ?? []).map((each) => [instanceOffer(each), { run: () => drainInstance(each) }])),
});
