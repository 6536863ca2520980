// Small pieces that the panels share.

import { html } from "./dom.js";
import { number } from "./format.js";

const MOST_UNFOLDED = 20; // names

/** Returns the attributes that make a button choose a request, node, link or packet. The page listens for them. */
export const choosing = (type, id) => ({ type: "button", "data-type": type, "data-id": id });

export const chooser = (type, id, text = id) => html("button", { class: "link", ...choosing(type, id) }, text);

export const tag = (text, tone = "") => html("span", { class: `tag ${tone}` }, text);

export const muted = (...text) => html("span", { class: "muted" }, text);

/** Returns a paragraph whose `tone` is "good", "wait", "error", "loan", "plain", "muted" or "busy". */
export const message = (tone, ...text) => html("p", { class: tone }, text);

/** Returns a section. `heading` is its title, or that and its attributes. */
export function section(heading, ...content) {
  const { title, ...attributes } = heading.title ? heading : { title: heading };
  return html("section", attributes, html("h3", {}, title), content);
}

export const joined = (items, between) => items.flatMap((item, index) => (index ? [between, item] : [item]));

/** Returns a message that has all of `names`, if there are any. Many are folded, so that they push nothing out of sight. */
export function listing(tone, words, names) {
  if (names.length > MOST_UNFOLDED) return html("details", { class: tone }, html("summary", {}, words), names.join(", "));
  return names.length > 0 && message(tone, `${words}: ${names.join(", ")}.`);
}

/** Returns a list of `rows`, with those after the first `most` folded. */
export function folded(rows, most) {
  const rest = rows.slice(most);
  const more = rest.length > 0 && html("details", {}, html("summary", {}, `${number(rest.length)} more`), html("ul", {}, rest));
  return [html("ul", {}, rows.slice(0, most)), more];
}

/** Returns a list of names and values, leaving out those with no value. */
export function facts(pairs) {
  const rows = pairs.filter(([, value]) => value).map(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]);
  return html("dl", { class: "facts" }, rows);
}
