// How full a link or server is: what is reserved, what is on loan beside that, and what is measured.

import { html } from "./dom.js";
import { percent, rate } from "./format.js";
import { outage } from "./network.js";
import { usage } from "./usage.js";
import { chooser, muted } from "./widgets.js";

const NOISE = 0.01; // the share of a link that probes and neighbour discovery stay under

/** Fullness in five steps. Each has a width as well as a colour. */
export const LEVELS = [
  { name: "idle", below: Number.MIN_VALUE, width: 1.3 },
  { name: "under 50%", below: 0.5, width: 2.4 },
  { name: "50%", below: 0.75, width: 3.8 },
  { name: "75%", below: 0.9, width: 5.2 },
  { name: "90% or more", below: Infinity, width: 7 },
];

/** Returns the shares of a part's capacity that are `reserved`, `lent` and `used`, in its fuller direction. */
function shares(part) {
  const ways = (part.directions ?? [part]).map(({ utilization = 0, borrowed, capacity }) => ({
    reserved: utilization,
    lent: borrowed ? borrowed / capacity : 0,
  }));
  const fuller = ways.reduce((a, b) => (b.reserved + b.lent > a.reserved + a.lent ? b : a));
  const used = (part.type === "link" && usage.links.get(part.id)?.used) ?? null;
  return { ...fuller, used: typeof used === "number" ? used / part.capacity : null };
}

/** Returns the share that is reserved or on loan, or the measured share if that is greater. */
export function fullness(part) {
  const { reserved, lent, used } = shares(part);
  return Math.max(reserved + lent, used >= NOISE ? used : 0);
}

export const level = (part) => LEVELS.findIndex(({ below }) => fullness(part) < below);

/** Returns the `most` fullest of `parts`, fullest first. */
export function fullest(parts, most) {
  const ranked = parts.map((part) => [fullness(part), part]).sort(([a], [b]) => b - a);
  return ranked.slice(0, most).map(([, part]) => part);
}

/** Returns a part's load in short, as in "5% + 85% on loan · 40% used". Nothing for an idle one. */
function loadLabel(part) {
  if (!fullness(part)) return "";
  const { reserved, lent, used } = shares(part);
  return percent(reserved) + (lent ? ` + ${percent(lent)} on loan` : "") + (used === null ? "" : ` · ${percent(used)} used`);
}

/** Returns the same for the map, where there is less room: "5+85% (40%)". The legend explains it. */
export function mapLabel(part) {
  if (!fullness(part)) return "";
  const { reserved, lent, used } = shares(part);
  const booked = lent ? `${percent(reserved).slice(0, -1)}+${percent(lent)}` : percent(reserved);
  return used === null ? booked : `${booked} (${percent(used)})`;
}

/** Returns what is reserved of a part, or of one direction of a link, in full. */
export const reservedText = ({ load, capacity, utilization }) => `${percent(utilization)}: ${rate(load)} of ${rate(capacity)}`;

function bar(name, share, colour) {
  const made = html("i", { class: name });
  made.style.width = `${100 * Math.min(share, 1)}%`;
  made.style.color = colour;
  return made;
}

/** Returns a row with a link's or server's load as figures and a gauge. */
export function loadRow(part) {
  const { reserved, lent, used } = shares(part);
  const colour = `var(--load-${level(part)})`;
  const gauge = html("span", { class: "gauge" }, bar("reserved", reserved, colour), bar("lent", lent, colour), used !== null && bar("used", used, ""));
  const figures = [loadLabel(part), outage(part)].filter(Boolean).join(" · ") || "0%";
  return html("li", { class: "usage" }, html("span", {}, muted(part.kind, " "), chooser(part.type, part.id)), html("span", {}, figures), gauge);
}
