// Small pieces that the panels share.

import { html } from "./dom.js";
import { percent } from "./format.js";
import { level } from "./network.js";

/** Returns the attributes that make a button choose a request, node or link. The page listens for them. */
export const choosing = (type, id) => ({ type: "button", "data-type": type, "data-id": id });

export const chooser = (type, id, text = id) => html("button", { class: "link", ...choosing(type, id) }, text);

export const tag = (text, tone = "") => html("span", { class: `tag ${tone}` }, text);

export const muted = (...text) => html("span", { class: "muted" }, text);

export const section = (title, ...content) => html("section", {}, html("h3", {}, title), content);

export const joined = (items, between) => items.flatMap((item, index) => (index ? [between, item] : [item]));

/** Returns a list of names and values, leaving out those with no value. */
export function facts(pairs) {
  const rows = pairs.filter(([, value]) => value).map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]);
  return html("dl", { class: "facts" }, rows);
}

/** Returns a row with a link's or server's load as a bar and a figure. */
export function usageRow(part) {
  const bar = html("i");
  bar.style.width = `${100 * part.utilization}%`;
  bar.style.background = `var(--load-${level(part)})`;
  const name = html("span", {}, muted(part.kind, " "), chooser(part.type, part.id));
  const figure = html("span", {}, percent(part.utilization));
  return html("li", { class: "usage" }, name, html("span", { class: "gauge" }, bar), figure);
}

/** Returns the `most` fullest of `parts`, fullest first. */
export const fullest = (parts, most) => parts.toSorted((a, b) => b.utilization - a.utilization).slice(0, most);
