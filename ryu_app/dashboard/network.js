// The network as last read: its links and nodes ("parts").

/** Returns "down", "drained", "out of use" for a link of a drained node, or "" for a part in use. */
export function outage(part) {
  if (!part.up) return "down";
  if (part.drained) return "drained";
  return part.drainedEnd ? "out of use" : "";
}

/** Indexes the answer of /v1/network. Every part gets a `type` ("node" or "link"), and links a `kind` and any `drainedEnd`. */
export function indexNetwork({ nodes, links, duplex }) {
  const index = (parts, marks) => new Map(parts.map((part) => [part.id, Object.assign(part, marks)]));
  const node = index(nodes, { type: "node" });
  for (const link of links) link.drainedEnd = link.ends.find((end) => node.get(end).drained);
  return {
    duplex,
    node,
    link: index(links, { type: "link", kind: "link" }),
    parts: [...nodes, ...links],
    ofKind: (kind) => nodes.filter((each) => each.kind === kind),
    shape: JSON.stringify([nodes.map((n) => [n.id, n.kind, n.functions]), links.map((l) => [l.id, l.ends])]),
  };
}
