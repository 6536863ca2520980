// What the dashboard says of what is closing or staying after a drain with grace, and until when.

import { html } from "./dom.js";
import { count, itinerary, moment, number } from "./format.js";
import { chooser, muted, section, tag } from "./widgets.js";

/** Returns whether a part that is drained with grace is free yet, in words; nothing for another part. */
export function graceNote(kind, name, { graces = [] }) {
  const grace = graces.find((each) => each.kind === kind && each.name === name);
  if (!grace) return null;
  return muted(grace.requests ? ` · in use by ${count(grace.requests, "request")}, at most until ${moment(grace.until)}` : " · free");
}

/** Returns the overview's rows for the requests that are closing or staying. `row` makes one. */
export const graceRows = (status, row) =>
  ["staying", "closing"].flatMap((key) => {
    const { [key]: total = 0, [`${key}_requests`]: named = [] } = status;
    const rows = named.map(({ id, until }) => row(key, "wait", chooser("request", id), ` until ${moment(until)}`));
    return total > named.length ? [...rows, row(key, "wait", `${number(total - named.length)} more`)] : rows;
  });

export const graceTag = ({ closing, stays_until }) => (stays_until ? tag("staying", "wait") : closing && tag("closing", "wait"));

/** Returns the section that lists a request's closing walks, and says why it is staying. */
export function graceSection({ closing = [], stays_until }) {
  if (!(closing.length || stays_until)) return null;
  const lines = closing.map(({ until, realization }) => `Open connections keep ${itinerary(realization)} until ${moment(until)}.`);
  if (stays_until) lines.push(`It stays on what is drained until ${moment(stays_until)}, or until a new walk fits beside this one.`);
  return section({ title: "Grace", id: "grace" }, lines.map((line) => html("p", {}, line)));
}
