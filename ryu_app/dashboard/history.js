// What the controller remembers: events in words, a request's history, and the benefit before this tab opened.

import { find } from "./api.js";
import { html } from "./dom.js";
import { clip, moment, number, sentence, valueText } from "./format.js";
import { folded, muted, section, tag } from "./widgets.js";

const SHOWN = 20;
const PAGE = 1000;
const LONGEST_VALUE = 1000; // characters
const TONES = {
  good: ["accepted", "rebalanced", "protected", "up", "tap_restored", "share_restored"],
  wait: ["expired", "standby", "recalled", "drained", "closing", "stays"],
  loan: ["lent"],
  error: ["displaced", "unprotected", "down", "tap_missing", "share_lost"],
};

const isRenewal = ({ changed, before, after }) => `${changed}` === "ttl" && before && before.ttl === after.ttl;

/** Returns events with each run of one request's renewals as its last, which gets the number of `renewals`. */
export function foldRenewals(events) {
  const kept = new Set();
  const runs = new Map();
  for (const event of events) {
    const run = runs.get(event.request);
    runs.delete(event.request);
    if (!isRenewal(event)) {
      kept.add(event);
      continue;
    }
    const renewal = { ...event, type: "renewed", renewals: (run?.renewals ?? 0) + (event.renewals ?? 1) };
    kept.delete(run);
    kept.add(renewal);
    runs.set(event.request, renewal);
  }
  return [...kept];
}

export const eventTag = ({ type, skipped }) =>
  tag(type.replaceAll("_", " "), skipped ? "wait" : Object.keys(TONES).find((tone) => TONES[tone].includes(type)));

/** Returns how a key's value has changed. Of a graph, that is each value within it that has. */
function differences(key, old, now) {
  if (key.startsWith("graph") && [old, now].every((value) => value instanceof Object)) {
    const inner = Object.keys({ ...old, ...now }).filter((name) => JSON.stringify(old[name]) !== JSON.stringify(now[name]));
    return inner.flatMap((name) => differences(Array.isArray(old) ? `${key}[${name}]` : `${key}.${name}`, old[name], now[name]));
  }
  return [`${key}: ${[old, now].map((value) => clip(valueText(key, value), LONGEST_VALUE)).join(" → ")}`];
}

/** Returns what an update changed. An event from an earlier release has only the keys. */
const changes = ({ changed = [], before, after }) => (before ? changed.flatMap((key) => differences(key, before[key], after[key])) : changed);

/** Returns what an event changed, who asked for it and why it happened, as far as it says. */
export function eventNote(event) {
  const { renewals, request, function: tap, links, missing_shares, skipped, until, by, reason } = event;
  const words = [
    ...(renewals ? [renewals > 1 && `${number(renewals)} times`] : changes(event)),
    request && tap,
    links?.join(", "),
    missing_shares && `${missing_shares} of ${event.split} shares missing`,
    skipped && `skips ${skipped.join(", ")}`,
    until && `until ${moment(until)}`,
    by && `by ${by}`,
    reason && sentence(reason.message),
  ];
  return words.filter(Boolean).join(" · ");
}

/** Returns the events at `path`, oldest first, going back until one is older than `since`. None for a 404. */
export async function readEvents(path, since = 0) {
  let events = [];
  for (let before = ""; ; ) {
    const page = await find(`${path}?limit=${PAGE}${before}`);
    events = [...(page?.events ?? []), ...events];
    if (!page?.next || events[0]?.time < since) return events;
    before = `&before=${page.next}`;
  }
}

export const historyPath = (id) => `history/${encodeURIComponent(id)}`;

/** One request's events: read once, and then added to from the stream. */
export class RequestHistory {
  #id;
  #events = new Map();
  #isRead = false;

  constructor(id) {
    this.#id = id;
  }

  async read() {
    if (this.#isRead) return;
    this.add(await readEvents(historyPath(this.#id)));
    this.#isRead = true;
  }

  add(events) {
    for (const event of events) {
      if (event.type === "reset") this.#isRead = false;
      else this.#events.set(event.id, event);
    }
  }

  /** Returns the section that lists the events, newest first. */
  section() {
    const events = foldRenewals([...this.#events.values()].sort((a, b) => a.id - b.id)).reverse();
    const row = (event) => html("li", {}, muted(moment(event.time)), " ", eventTag(event), " ", eventNote(event));
    return events.length > 0 && section({ title: "History", id: "history" }, folded(events.slice(0, PAGE).map(row), SHOWN));
  }
}
