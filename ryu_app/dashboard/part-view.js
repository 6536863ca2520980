// What the details panel shows of a link or a node.

import { send } from "./api.js";
import { confirm } from "./dialogs.js";
import { html } from "./dom.js";
import { count, duration, number, rate, some } from "./format.js";
import { functionSection } from "./health-view.js";
import { usage } from "./network.js";
import { isTenant } from "./role.js";
import { chooser, facts, fullest, joined, section, tag, usageRow } from "./widgets.js";

const MOST_NAMED = 40;

/** Returns what a drain would do, from the answer to its dry run. */
function preview({ accepted, standby, missing_taps: untapped = [] }) {
  const line = (tone, ids, fate) =>
    ids.length > 0 && html("p", { class: tone }, `${count(ids.length, "request")} ${fate}: ${some(ids, MOST_NAMED)}.`);
  const nobody = accepted.length + untapped.length ? "Nobody would lose service." : "No request would be affected.";
  return [
    line("error", standby, "would lose service") || html("p", { class: "good" }, nobody),
    line("", accepted, "would be served on a new walk"),
    line("wait", untapped, "would go on with a tap missing"),
  ];
}

async function drain({ type, kind, id, drained }) {
  const path = `drains/${type}s/${encodeURIComponent(id)}`;
  if (!drained) {
    const { answer } = await send("PUT", `${path}?dry_run=true`);
    if (!(await confirm(`Drain ${kind} ${id}?`, preview(answer), "Drain"))) return null;
  }
  const { answer } = await send(drained ? "DELETE" : "PUT", path);
  const listed = (words, ids) => (ids.length ? ` ${words}: ${some(ids)}.` : "");
  const done = drained ? `${id} is no longer drained.` : `Drained ${id}.`;
  return done + listed(drained ? "Accepted" : "On a new walk", answer.accepted) + listed("Now waiting", answer.standby);
}

function loadFacts(part) {
  const ways = part.directions?.map((way) => [`From ${way.from}`, usage(way)]) ?? [["Load", usage(part)]];
  const spare = ["For backups", part.backup_load && `${number(part.backup_load)} Mbit/s of the load`];
  if (isTenant()) return section("Your use", facts(ways));
  const onLoan = ({ from, borrowed }) => [from ? `On loan from ${from}` : "On loan", borrowed && rate(borrowed)];
  const loans = (part.directions ?? [part]).map(onLoan);
  return section("Use", facts([...ways, spare, ...loans, ["Unit price", `${number(part.price)} per Mbit/s`]]));
}

function identity(part) {
  const rows = [
    ["Ends", part.ends && joined(part.ends.map((end) => chooser("node", end)), " and ")],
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

export const partView = (part, network) => ({
  title: part.id,
  tags: [tag(part.kind), part.up ? tag("up", "good") : tag("down", "error"), part.drained && tag("drained", "wait")],
  parts: [part],
  sections: [identity(part), functionSection(part), part.capacity && loadFacts(part), !part.ends && linksOf(part, network)],
  action: { label: part.drained ? "Stop draining" : "Drain", run: () => drain(part) },
});
