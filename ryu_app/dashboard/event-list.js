// The latest events, newest first.

import { byId, html } from "./dom.js";
import { clock } from "./format.js";
import { eventNote, eventTag, foldRenewals } from "./history.js";
import { Rows } from "./rows.js";
import { muted } from "./widgets.js";

export const EVENTS_SHOWN = 100;

function row(event) {
  const type = ["request", "link", "node"].find((key) => key in event);
  const other = event.type === "tokens_reloaded" ? "tokens" : (event.function ?? "topology");
  const subject = html("b", { class: "grow" }, type ? event[type] : other);
  const head = [muted(clock(event.time)), subject, eventTag(event)];
  return { key: event.id, type, id: event[type], head, description: event.description, note: eventNote(event) };
}

export class EventList {
  rows = new Rows(byId("activity"));
  #events = [];

  /** After a reset the events at hand no longer lead up to those that follow, so they are dropped. */
  onEvents(events) {
    const all = [...this.#events, ...events];
    this.#events = foldRenewals(all.slice(all.findLastIndex(({ type }) => type === "reset") + 1)).slice(-EVENTS_SHOWN);
  }

  async refresh() {
    this.rows.show(this.#events.toReversed().map(row));
  }
}
