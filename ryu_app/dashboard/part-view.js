// What the details panel shows of a link or a node.

import { send } from "./api.js";
import { confirm } from "./dialogs.js";
import { html } from "./dom.js";
import { number, some } from "./format.js";
import { usage } from "./network.js";
import { chooser, facts, fullest, joined, section, tag, usageRow } from "./widgets.js";

async function drain({ type, kind, id, drained }) {
  const effect = "Requests that use it move to another route, or wait if there is none.";
  if (!drained && !(await confirm(`Drain ${kind} ${id}?`, effect, "Drain"))) return null;
  const { answer } = await send(drained ? "DELETE" : "PUT", `drains/${type}s/${encodeURIComponent(id)}`);
  const listed = (words, ids) => (ids.length ? ` ${words}: ${some(ids)}.` : "");
  const done = drained ? `${id} is no longer drained.` : `Drained ${id}.`;
  return done + listed(drained ? "Accepted" : "Moved", answer.accepted) + listed("Now waiting", answer.standby);
}

function loadFacts(part) {
  const ways = part.directions?.map((way) => [`From ${way.from}`, usage(way)]) ?? [["Load", usage(part)]];
  return section("Use", facts([...ways, ["Price", `${number(part.price)} per Mbit/s`]]));
}

function identity(part) {
  const rows = [
    ["Ends", part.ends && joined(part.ends.map((end) => chooser("node", end)), " and ")],
    ["Functions", part.functions?.join(", ")],
    ["Datapath id", part.dpid],
    ["IPv4", part.ip],
    ["IPv6", part.ip6],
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
  sections: [identity(part), part.capacity && loadFacts(part), !part.ends && linksOf(part, network)],
  action: { label: part.drained ? "Stop draining" : "Drain", run: () => drain(part) },
});
