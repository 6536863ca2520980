// How the map looks at a given zoom, and the legend that explains it.

import { byId, colour, font, html } from "./dom.js";
import { LEVELS } from "./load-view.js";

// The zoom from which each kind of label has room. What matters most comes first.
const LABELS_FROM = {
  ".switch, .server, edge.load-4": 0.4,
  ".host": 0.55,
  "edge.load-3": 0.65,
  edge: 0.9,
};

/** How large marks are on the screen, against their usual size. They shrink more slowly than the map. */
export const markScale = (zoom) => Math.min(1.15, Math.max(0.16, zoom ** 0.6));

/** Returns Cytoscape's stylesheet. Text keeps its size on the screen. */
export function mapStyle(zoom) {
  const mark = (pixels) => (pixels * markScale(zoom)) / zoom;
  const square = (pixels) => ({ width: mark(pixels), height: mark(pixels) });
  const named = { label: (element) => element.data(zoom < element.data("wholeFrom") ? "brief" : "label") };
  const text = {
    "font-family": font(),
    "font-size": (zoom < LABELS_FROM.edge ? 11 : 12.5) / zoom,
    color: colour("muted"),
    "text-outline-color": colour("card"),
    "text-outline-width": 2 / zoom,
    "overlay-opacity": 0,
    "z-index-compare": "manual",
  };
  const rules = {
    core: { "active-bg-opacity": 0 },
    node: { ...text, ...square(15), "z-index": 6, "border-color": colour("switch") },
    "node[across]": { "text-halign": "data(across)", "text-valign": "data(down)" },
    "node[across='center'][down='top']": { "text-margin-y": -3 / zoom },
    "node[across='center'][down='bottom']": { "text-margin-y": 3 / zoom },
    "node[across='left'][down='center']": { "text-margin-x": -4 / zoom },
    "node[across='right'][down='center']": { "text-margin-x": 4 / zoom },
    ".switch": { color: colour("text"), "background-color": colour("switch") },
    ".host": { ...square(15), shape: "diamond", "background-color": colour("card"), "border-width": mark(1.5) },
    ".server": { shape: "round-rectangle", "border-width": mark(1.5), color: colour("text"), "font-weight": 600 },
    edge: {
      ...text,
      "curve-style": "straight",
      "edge-distances": "node-position",
      "font-size": 11.5 / zoom,
      "text-outline-width": 0,
      "text-background-color": colour("card"),
      "text-background-opacity": 1,
      "text-background-padding": 1.5 / zoom,
    },
    "edge[bend != 0]": {
      "curve-style": "unbundled-bezier",
      "control-point-distances": "data(bend)",
      "text-rotation": "autorotate",
    },
  };
  LEVELS.forEach(({ width }, level) => {
    const shade = colour(`load-${level}`);
    const stroke = Math.max(mark(width), (0.45 * width) / zoom); // widths stay apart even from afar
    rules[`edge.load-${level}`] = { width: stroke, "line-color": shade, "z-index": level };
    rules[`.server.load-${level}`] = { ...square(17 + 1.6 * width), "background-color": shade };
  });
  const hollow = { "background-color": colour("card"), "border-width": mark(2.5) };
  Object.assign(rules, {
    "edge.load-3, edge.load-4": { color: colour("text"), "font-weight": 600 },
    "edge.drained, edge.down": { "line-style": "dashed", width: Math.max(mark(2.4), 1.5 / zoom) },
    "edge.drained": { "line-color": colour("muted"), "line-dash-pattern": [7 / zoom, 4 / zoom] },
    "edge.down": { "line-color": colour("bad"), "line-dash-pattern": [2.5 / zoom, 3.5 / zoom] },
    "node.drained": { ...hollow, "border-style": "dashed" },
    "node.down": { ...hollow, "border-style": "dotted", "border-color": colour("bad") },
    "node.impaired": { "border-width": mark(2.5), "border-color": colour("bad") },
    ".down, .impaired": { color: colour("bad") },
    ".down, .drained, .impaired": { ...named, "z-index": zoom < LABELS_FROM.edge ? 7 : 5 }, // from afar, above the nodes
    ".chosen": {
      ...named,
      color: colour("text"),
      "underlay-color": colour("accent"),
      "underlay-opacity": 0.3,
      "underlay-padding": 8 / zoom,
    },
    ".walked": { label: "" },
  });
  const labels = Object.entries(LABELS_FROM).flatMap(([selector, from]) => (zoom >= from ? [[selector, named]] : []));
  return [...labels, ...Object.entries(rules)].map(([selector, style]) => ({ selector, style }));
}

export function drawLegend() {
  const entry = (name, stroke) => html("li", {}, stroke, name);
  const loads = LEVELS.map(({ name, width }, level) => {
    const stroke = html("i", { class: "stroke" });
    stroke.style.borderTop = `${Math.round(width)}px solid var(--load-${level})`;
    return entry(name, stroke);
  });
  const outages = ["drained", "down", "backup", "copy"].map((name) => entry(name, html("i", { class: `stroke ${name}` })));
  byId("legend").append(...loads, ...outages, html("li", { id: "label-key" }));
}
