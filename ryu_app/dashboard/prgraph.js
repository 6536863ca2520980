// A request's pr-graph, left to right, with the path that its realization takes numbered by stage.

import { byId, colour, font, html, onThemeChange } from "./dom.js";
import { clip, number, rate, some, visits } from "./format.js";
import cytoscape from "./vendor/cytoscape.js";

const GAP = 30; // between columns
const ROW = 66;

/** Returns each vertex's column: its longest distance from the source, leaving out edges that close a cycle. */
function columnsOf({ vertices, edges }) {
  const leaving = Map.groupBy(edges, (edge) => edge.from);
  const finished = [];
  const seen = new Set();
  const visit = (name) => {
    seen.add(name);
    for (const { to } of leaving.get(name) ?? []) if (!seen.has(to)) visit(to);
    finished.unshift(name);
  };
  visit(Object.keys(vertices).find((name) => edges.every((edge) => edge.to !== name)));
  const columns = new Map(finished.map((name) => [name, 0]));
  finished.forEach((name, place) => {
    for (const { to } of leaving.get(name) ?? []) {
      if (finished.indexOf(to) > place) columns.set(to, Math.max(columns.get(to), columns.get(name) + 1));
    }
  });
  const sink = finished.find((name) => !leaving.has(name));
  const others = finished.filter((name) => name !== sink);
  return columns.set(sink, 1 + Math.max(...others.map((name) => columns.get(name))));
}

const title = (vertex) => vertex.function ?? some(vertex.at, 1);

/** Returns the demand that every edge has, or null if they differ. */
const commonDemand = ({ edges }) => (edges.every(({ demand }) => demand === edges[0].demand) ? edges[0].demand : null);

function elementsOf(graph, realization) {
  const path = realization ? visits(realization) : [];
  const places = new Map(path.map(({ vertex }, place) => [vertex, place]));
  const columns = columnsOf(graph);
  const stacks = Map.groupBy([...columns.keys()].sort(), (name) => columns.get(name));
  const heightOf = (name) => {
    const stack = stacks.get(columns.get(name));
    return (stack.indexOf(name) - (stack.length - 1) / 2) * ROW;
  };
  const common = commonDemand(graph) !== null;
  const nodes = [...columns].map(([name, column]) => {
    const [vertex, visit] = [graph.vertices[name], path[places.get(name)]];
    const label = clip(vertex.function ?? visit?.node ?? title(vertex), 14);
    const stage = visit && (visit.stage ?? "tap");
    return {
      data: { id: `vertex:${name}`, label: stage ? `${stage} · ${label}` : label },
      position: { x: column, y: heightOf(name) },
      classes: [!vertex.function && "end", visit && "taken"].filter(Boolean),
    };
  });
  const drawn = new Set();
  const edges = graph.edges.map(({ from, to, demand }) => {
    const place = places.get(from);
    const next = places.get(to) === place + 1 && path[place].onward === demand;
    const taken = next && !drawn.has(place) && drawn.add(place);
    const span = columns.get(to) - columns.get(from);
    const [source, target] = [`vertex:${from}`, `vertex:${to}`];
    const outward = span > 0 && heightOf(from) + heightOf(to) > 0 ? 1 : -1;
    return {
      data: { source, target, label: common ? "" : number(demand), bend: outward * 26 * Math.max(Math.abs(span), 2) },
      classes: [span !== 1 && "long", taken && "taken"].filter(Boolean),
    };
  });
  return [...nodes, ...edges];
}

function style() {
  const ruler = Object.assign(html("canvas").getContext("2d"), { font: `12px ${font()}` });
  const text = { label: "data(label)", "font-family": font(), color: colour("text"), events: "no" };
  const stroke = (shade) => ({ "line-color": shade, "target-arrow-color": shade });
  const rules = {
    core: { "active-bg-opacity": 0 },
    node: {
      ...text,
      shape: "round-rectangle",
      width: (node) => Math.max(30, ruler.measureText(node.data("label")).width + 16),
      height: 26,
      "font-size": 12,
      "text-valign": "center",
      "background-color": colour("card"),
      "border-color": colour("muted"),
      "border-width": 1,
    },
    "node.end": { "corner-radius": 13 },
    "node.taken": { "background-color": colour("accent"), "border-width": 0, color: colour("on-accent") },
    edge: {
      ...text,
      ...stroke(colour("muted")),
      width: 1,
      "curve-style": "bezier",
      "target-arrow-shape": "triangle",
      "arrow-scale": 0.8,
      "font-size": 10,
      "text-margin-y": -8,
      "text-outline-color": colour("card"),
      "text-outline-width": 2,
    },
    "edge.long": { "curve-style": "unbundled-bezier", "control-point-distances": "data(bend)" },
    "edge.taken": { ...stroke(colour("accent")), width: 2.5 },
  };
  return Object.entries(rules).map(([selector, style]) => ({ selector, style }));
}

export class PrGraph {
  #cy = cytoscape({ container: byId("pr-graph"), style: style(), boxSelectionEnabled: false });
  #shown = "";

  constructor() {
    this.#cy.on("resize", () => this.#fit());
    onThemeChange(() => this.#cy.style(style()));
  }

  /** Shows `graph`, in the API's full form, under `caption`. With no graph, hides the figure. */
  show(graph, realization, caption) {
    byId("pr-figure").hidden = !graph;
    const shown = JSON.stringify([graph, realization, caption]);
    if (shown === this.#shown) return;
    this.#shown = shown;
    if (!graph) return;
    const steps = graph.edges.map(({ from, to }) => `${title(graph.vertices[from])} to ${title(graph.vertices[to])}`);
    const demand = commonDemand(graph);
    const demands = demand === null ? "with demands in Mbit/s" : `at ${rate(demand)}`;
    byId("pr-caption").textContent = `${caption}, ${demands}`;
    byId("pr-graph").ariaLabel = `Edges: ${some(steps, 30)}`;
    this.#cy.elements().remove();
    this.#cy.add(elementsOf(graph, realization));
    this.#spaceColumns();
    this.#cy.resize();
  }

  /** Gives each column the room that its widest vertex needs. */
  #spaceColumns() {
    const columns = Map.groupBy(this.#cy.nodes().toArray(), (node) => node.position("x"));
    let left = 0;
    for (const [, nodes] of [...columns].sort(([a], [b]) => a - b)) {
      const width = Math.max(...nodes.map((node) => node.width()));
      for (const node of nodes) node.position("x", left + width / 2);
      left += width + GAP;
    }
  }

  #fit() {
    this.#cy.maxZoom(1.1).fit(undefined, 4).maxZoom(2);
  }
}
