// What the controller remembers: a request's events, and the benefit before this tab opened.

import { get } from "./api.js";
import { html } from "./dom.js";
import { moment, sentence } from "./format.js";
import { muted, section, tag } from "./widgets.js";

const SHOWN = 20;
const PAGE = 1000;
const TONES = {
  good: ["accepted", "rebalanced", "protected", "up", "tap_restored", "share_restored"],
  wait: ["expired", "standby", "recalled", "drained", "closing", "stays"],
  loan: ["lent"],
  error: ["displaced", "unprotected", "down", "tap_missing", "share_lost"],
};

export const eventTag = ({ type }) =>
  tag(type.replaceAll("_", " "), Object.keys(TONES).find((tone) => TONES[tone].includes(type)));

/** Returns who asked for an event, and why it happened, as far as it says. */
export const eventNote = ({ by, changed, reason, skipped, until }) =>
  [changed?.join(", "), skipped && `skips ${skipped.join(", ")}`, until && `until ${moment(until)}`, by && `by ${by}`, reason && sentence(reason.message)].filter(Boolean).join(" · ");

/** Returns a request's latest events, oldest first; none if the controller knows of no such request. */
export const readHistory = (id) =>
  get(`history/${encodeURIComponent(id)}?limit=${SHOWN}`).then(
    ({ events }) => events,
    (error) => (error.status === 404 ? [] : Promise.reject(error)),
  );

/** Returns the section that lists a request's events, newest first. */
export function historySection(events) {
  if (!events?.length) return null;
  const row = (event) => html("li", {}, muted(moment(event.time)), " ", eventTag(event), " ", eventNote(event));
  const made = section("History", html("ul", {}, events.toReversed().map(row)));
  made.id = "history";
  return made;
}

/** Returns [time, benefit] at each change, oldest first, from the last one before `since` that is kept. */
export async function pastBenefit(since) {
  let events = [];
  for (let before = ""; ; ) {
    const page = await get(`history?limit=${PAGE}${before}`);
    events = [...page.events.filter((event) => "benefit" in event), ...events];
    if (!page.next || events[0]?.time < since) break;
    before = `&before=${page.next}`;
  }
  return [...new Map(events.map(({ time, benefit }) => [time, benefit]))];
}
