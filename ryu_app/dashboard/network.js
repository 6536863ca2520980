// The network as last read, and what the page says of its links and nodes ("parts").

import { percent, rate } from "./format.js";

/** Load in five steps. Each has a width as well as a colour. */
export const LEVELS = [
  { name: "idle", below: Number.MIN_VALUE, width: 1.3 },
  { name: "under 50%", below: 0.5, width: 2.4 },
  { name: "50%", below: 0.75, width: 3.8 },
  { name: "75%", below: 0.9, width: 5.2 },
  { name: "90% or more", below: Infinity, width: 7 },
];

export const level = (part) => LEVELS.findIndex(({ below }) => (part.utilization ?? 0) < below);

/** Returns "down", "drained", or "" for a part in use. */
export const outage = (part) => (part.up ? (part.drained ? "drained" : "") : "down");

export const usage = ({ load, capacity, utilization }) => `${percent(utilization)}: ${rate(load)} of ${rate(capacity)}`;

/** Indexes the answer of /v1/network. Every part gets a `type` ("node" or "link"), and links a `kind` too. */
export function indexNetwork({ nodes, links, duplex }) {
  const index = (parts, marks) => new Map(parts.map((part) => [part.id, Object.assign(part, marks)]));
  return {
    duplex,
    node: index(nodes, { type: "node" }),
    link: index(links, { type: "link", kind: "link" }),
    parts: [...nodes, ...links],
    ofKind: (kind) => nodes.filter((node) => node.kind === kind),
    shape: JSON.stringify([nodes.map((n) => [n.id, n.kind, n.functions]), links.map((l) => [l.id, l.ends])]),
  };
}
