// A realization drawn over the map, in screen pixels so that it is as clear on 500 switches as on five.
// Each hop keeps to the right of its link: the link's load stays visible, and so does a way there and back.
// The lines lie under the network's canvas, and the numbers and labels above it.

import { byId, svg } from "./dom.js";
import { clip } from "./format.js";
import { mapLabel } from "./load-view.js";
import { markScale } from "./map-style.js";

const LINE = 20; // the height of a line in a stop's label

const point = ({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`;

const distinct = (items, key) => [...new Map(items.map((item) => [JSON.stringify(key(item)), item])).values()];

const moveTo = (place) => `translate(${point(place)})`;
const badge = (stage, place) =>
  svg("g", { transform: moveTo(place) }, svg("circle", { r: 8.5 }), svg("text", {}, stage));

/** Returns the curve of one hop, `offset` pixels to the right of its link. */
function curve(link, tail, head, offset, zoom) {
  const [a, b] = [tail.renderedPosition(), head.renderedPosition()];
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
  const along = { x: (b.x - a.x) / length, y: (b.y - a.y) / length };
  const shift = ({ x, y }, ahead, right) => ({
    x: x + along.x * ahead - along.y * right,
    y: y + along.y * ahead + along.x * right,
  });
  const bend = link.data("bend") * zoom * (link.source().same(tail) ? 1 : -1);
  const inset = Math.min(offset, length / 5);
  const [from, to] = [shift(a, inset, offset), shift(b, -inset, offset)];
  const control = shift(a, length / 2, offset + bend);
  const blend = (axis, t) => (1 - t) ** 2 * from[axis] + 2 * t * (1 - t) * control[axis] + t ** 2 * to[axis];
  const at = (t) => ({ x: blend("x", t), y: blend("y", t) });
  return { from, to, control, length, at, angle: Math.atan2(along.y, along.x) };
}

function drawStages(segments, { element, cy }) {
  const crossings = new Map();
  const [lines, marks] = [[], []];
  segments.forEach(({ nodes, links, stage }) => {
    const hops = links.map((id, hop) => {
      const way = JSON.stringify([id, nodes[hop]]);
      const stages = crossings.set(way, (crossings.get(way) ?? new Set()).add(stage)).get(way);
      const lane = [...stages].indexOf(stage); // shares that cross a link at the same stage have one line
      const offset = 2.5 + 4.5 * markScale(cy.zoom()) + 5 * lane;
      const [tail, head] = [element("node", nodes[hop]), element("node", nodes[hop + 1])];
      return curve(element("link", id), tail, head, offset, cy.zoom());
    });
    if (!hops.length) return;
    const d = `M${hops.map(({ from, control, to }) => `${point(from)}Q${point(control)} ${point(to)}`).join("L")}`;
    lines.push(svg("path", { class: "hop", d }));
    for (const { at, angle } of hops.filter(({ length }) => length > 22)) {
      const transform = `${moveTo(at(0.74))} rotate(${(angle * 180) / Math.PI})`;
      lines.push(svg("path", { class: "arrow", d: "M-5 -5 6 0 -5 5Z", transform }));
    }
    const longest = hops.reduce((a, b) => (b.length > a.length ? b : a));
    marks.push(badge(stage, longest.at(0.27)));
  });
  return { lines, marks };
}

/** Returns a line of one `kind` along each path, outside the lanes of `segments`. Paths that share a link share the line. */
function drawBeside(kind, paths, segments, { element, cy }) {
  const ways = ({ nodes, links }) => links.map((id, hop) => JSON.stringify([id, nodes[hop], nodes[hop + 1]]));
  const walked = segments.flatMap(ways);
  const byLink = new Map(paths.flatMap(ways).map((way) => [JSON.parse(way)[0], way]));
  return [...byLink.values()].map((way) => {
    const [id, tail, head] = JSON.parse(way);
    const offset = 2.5 + 4.5 * markScale(cy.zoom()) + 5 * walked.filter((other) => other === way).length;
    const { from, control, to } = curve(element("link", id), element("node", tail), element("node", head), offset, cy.zoom());
    return svg("path", { class: kind, d: `M${point(from)}Q${point(control)} ${point(to)}` });
  });
}

/** Returns the label of one node: a line for each thing that happens there, with the number of the stage it ends. */
function stopLabel(visits, part) {
  const place = [clip(part.id), mapLabel(part)].filter(Boolean).join(" · ");
  const lines = visits.map(({ stage, function: action, branch }, row) => {
    const words = action ? clip(action) + (row ? "" : ` on ${place}`) : `${stage ? "to" : "from"} ${place}`;
    const y = 2 + LINE * (row + 0.5);
    return [stage > 0 && badge(stage, { x: 12, y }), svg("text", { x: stage ? 25 : 10, y }, branch ? `copy to ${words}` : words)];
  });
  return svg("g", { class: "stop" }, lines);
}

const overlap = (a, b) => Math.abs(a.x - b.x) < (a.w + b.w) / 2 + 2 && Math.abs(a.y - b.y) < (a.h + b.h) / 2 + 2;

/** Returns a box of the given size beside `node`: on its free side if it can, in sight, and clear of `taken`. */
function placeLabel(node, w, h, taken, cy) {
  const { x, y } = node.renderedPosition();
  const clamp = (value, half, most) => Math.max(half + 2, Math.min(value, most - half - 2));
  const inSight = x > 0 && y > 0 && x < cy.width() && y < cy.height();
  const places = [20, 44].flatMap((gap) =>
    [0, 1, -1, 2, -2, 3, -3, 4].map((eighth) => {
      const angle = node.data("angle") + (eighth * Math.PI) / 4;
      const [dx, dy] = [Math.cos(angle), Math.sin(angle)];
      const reach = Math.min((w / 2 + gap) / Math.abs(dx), (h / 2 + gap) / Math.abs(dy));
      const box = { x: x + dx * reach, y: y + dy * reach, w, h };
      return inSight ? { ...box, x: clamp(box.x, w / 2, cy.width()), y: clamp(box.y, h / 2, cy.height()) } : box;
    }),
  );
  const clashes = (box) => taken.filter((other) => overlap(box, other)).length;
  return places.reduce((best, box) => (clashes(box) < clashes(best) ? box : best));
}

function drawStops({ stops, segments, taps }, { element, part, cy }) {
  const numbered = distinct([...stops, ...taps], ({ vertex, node, stage }) => [vertex, node, stage]);
  const taken = segments.flatMap(({ nodes }) =>
    nodes.map((name) => ({ ...element("node", name).renderedPosition(), w: 24, h: 24 })),
  );
  for (const [name, visits] of Map.groupBy(numbered, (stop) => stop.node)) {
    const node = element("node", name);
    const label = byId("walk-labels").appendChild(stopLabel(visits, part(node)));
    const text = label.getBBox();
    const box = placeLabel(node, text.x + text.width + 10, LINE * visits.length + 4, taken, cy);
    taken.push(box);
    label.prepend(svg("rect", { width: box.w, height: box.h, rx: 12 }));
    label.setAttribute("transform", moveTo({ x: box.x - box.w / 2, y: box.y - box.h / 2 }));
    byId("walk").append(svg("path", { class: "leader", d: `M${point(node.renderedPosition())}L${point(box)}` }));
  }
}

/** Draws a request's `walks`, dashed if only `quoted`. One is left out if the map lacks a part of it. */
export function drawWalk({ walks = [], backup, quoted = false }, map) {
  const onMap = ({ nodes, links }) =>
    nodes.every((id) => map.element("node", id).length) && links.every((id) => map.element("link", id).length);
  const drawable = walks.filter((walk) => walk.segments.length && walk.segments.every(onMap));
  const staged = drawable.flatMap((walk) => walk.segments.map((segment, index) => ({ ...segment, stage: index + 1 })));
  const segments = distinct(staged, ({ links, stage }) => [links, stage]);
  const stops = drawable.flatMap((walk) => walk.stops.map((stop, stage) => ({ ...stop, stage })));
  const { lines, marks } = drawStages(segments, map);
  byId("walk").classList.toggle("quoted", quoted);
  const detours = drawable.length && backup ? drawBeside("detour", backup.detours.filter(onMap), segments, map) : [];
  const taps = drawable.flatMap((walk) => walk.taps ?? []).filter(({ branch }) => branch && onMap(branch));
  const copies = taps.length ? drawBeside("copy", taps.map(({ branch }) => branch), segments, map) : [];
  byId("walk").replaceChildren(...detours, ...copies, ...lines);
  byId("walk-labels").replaceChildren(...marks);
  drawStops({ stops, segments, taps }, map);
}
