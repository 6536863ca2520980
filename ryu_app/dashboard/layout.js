// Where each node stands on the map. The same topology always gives the same picture.

import { stressLayout } from "./stress-layout.js";

const HOP = 130; // the usual length of a link between switches
const REACH = 62; // the least distance from a switch to its hosts and servers
const LEAF_ROOM = 46;
const WIDEST = 2.1; // a drawing is stretched towards this ratio of width to height, as the map is wide
const TURN = 2 * Math.PI;

/** Turns the points so that they fill the smallest box, lays that on its long side, and widens it if it is square. */
function level(points) {
  const turned = (angle) => {
    const [cos, sin] = [HOP * Math.cos(angle), HOP * Math.sin(angle)];
    const moved = points.map(({ x, y }) => ({ x: x * cos + y * sin, y: y * cos - x * sin }));
    const size = (axis) => HOP + Math.max(...moved.map((p) => p[axis])) - Math.min(...moved.map((p) => p[axis]));
    return { moved, width: size("x"), height: size("y") };
  };
  const { moved, width, height } = Array.from({ length: 180 }, (_, degrees) => turned((degrees * TURN) / 360))
    .filter((box) => box.width >= box.height - 1)
    .reduce((a, b) => (b.width * b.height < a.width * a.height ? b : a));
  const stretch = Math.max(1, (WIDEST * height) / width) * (moved[0].x > moved.at(-1).x ? -1 : 1);
  return moved.map(({ x, y }) => ({ x: x * stretch, y }));
}

/** Pushes points apart until the discs around them hardly overlap. */
function separate(points, radii) {
  for (let round = 0, moved = true; moved && round < 40; round++) {
    moved = false;
    const widest = radii.reduce((a, b) => Math.max(a, b));
    const order = [...points.keys()].sort((i, j) => points[i].x - points[j].x);
    order.forEach((i, place) => {
      for (let next = place + 1; next < order.length; next++) {
        const [a, b] = [points[i], points[order[next]]];
        if (b.x - a.x > radii[i] + widest) break;
        const overlap = radii[i] + radii[order[next]] - Math.hypot(b.x - a.x, b.y - a.y);
        if (overlap < 2) continue;
        const angle = Math.atan2(b.y - a.y, b.x - a.x);
        const [dx, dy] = [(Math.cos(angle) * overlap) / 2, (Math.sin(angle) * overlap) / 2];
        Object.assign(a, { x: a.x - dx, y: a.y - dy });
        Object.assign(b, { x: b.x + dx, y: b.y + dy });
        moved = true;
      }
    });
  }
}

/** Returns `many` directions from `centre`, spread over the widest gaps between those to `others`. */
export function freeDirections(centre, others, many) {
  const taken = others.map(({ x, y }) => Math.atan2(y - centre.y, x - centre.x)).sort((a, b) => a - b);
  if (!taken.length) return Array.from({ length: many }, (_, index) => TURN / 2 + (TURN * index) / many);
  const gaps = taken.map((from, index) => ({ from, size: (taken[index + 1] ?? taken[0] + TURN) - from, parts: 1 }));
  for (let placed = 0; placed < many; placed++) {
    gaps.reduce((a, b) => (b.size / (b.parts + 1) > a.size / (a.parts + 1) ? b : a)).parts++;
  }
  return gaps.flatMap(({ from, size, parts }) => {
    const step = Math.min(size / parts, TURN / 5); // close together, which leaves room for the switch's name
    return Array.from({ length: parts - 1 }, (_, index) => from + size / 2 + step * (index + 1 - parts / 2));
  });
}

/** Returns a Map from node name to position. A host or server on one switch is a leaf, and sits beside it. */
export function layOut(network) {
  const near = new Map([...network.node.keys()].sort().map((name) => [name, new Set()]));
  for (const { ends } of network.link.values()) ends.forEach((end, side) => near.get(end).add(ends[1 - side]));
  const isSwitch = (name) => network.node.get(name).kind === "switch";
  const isLeaf = (name) => !isSwitch(name) && near.get(name).size === 1 && isSwitch([...near.get(name)][0]);
  const core = [...near.keys()].filter((name) => !isLeaf(name));
  if (!core.length) return new Map();

  const index = new Map(core.map((name, place) => [name, place]));
  const around = core.map((name) => [...near.get(name)].sort());
  const neighbours = around.map((names) => names.filter((name) => index.has(name)).map((name) => index.get(name)));
  const leaves = around.map((names) => names.filter(isLeaf));
  const reaches = leaves.map(({ length }) => Math.max(REACH, (length * LEAF_ROOM) / (0.75 * TURN)));
  const points = level(stressLayout(neighbours));
  const radii = leaves.map(({ length }, place) => (length ? reaches[place] + 14 : 36));
  separate(points, radii);

  const positions = new Map(core.map((name, place) => [name, points[place]]));
  points.forEach((centre, place) => {
    const others = neighbours[place].map((other) => points[other]);
    freeDirections(centre, others, leaves[place].length).forEach((angle, leaf) => {
      const [dx, dy] = [reaches[place] * Math.cos(angle), reaches[place] * Math.sin(angle)];
      positions.set(leaves[place][leaf], { x: centre.x + dx, y: centre.y + dy });
    });
  });
  return positions;
}
