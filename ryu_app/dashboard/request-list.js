// The accepted or the waiting requests, a page at a time. The cost grows with the page's number, and not with theirs.

import { get } from "./api.js";
import { byId, html } from "./dom.js";
import { number, sentence, traffic } from "./format.js";
import { showsPrices } from "./prices.js";
import { featureTags } from "./request-view.js";
import { Rows } from "./rows.js";
import { itineraries } from "./share-view.js";
import { muted, tag } from "./widgets.js";

const PAGE = 25;
const MOST_IN_A_CALL = 1000;

function row(state) {
  const { id, description, benefit, match, position, displaced, reason, realization, borrowed, recalled } = state;
  const head = [
    position && muted(number(position)),
    html("b", { class: "grow" }, id),
    displaced ? tag("displaced", "error") : reason && tag(reason.code.replaceAll("_", " "), "wait"),
    featureTags(state),
    borrowed ? tag("on loan", "loan") : recalled && tag("recalled", "wait"),
    state.dropping && tag("dropping", "error"),
    showsPrices(state) && muted(`benefit ${number(benefit)}`),
  ];
  const note = `${traffic(match)} · ${realization || borrowed ? itineraries(state) : sentence(reason.message)}`;
  return { key: id, type: "request", id, head, description, note };
}

/** Returns the first `most` requests in order of arrival, and whether there are `more`. */
export async function firstRequests(most, filter) {
  const requests = [];
  let cursor = null;
  do {
    const limit = Math.min(most - requests.length, MOST_IN_A_CALL);
    const page = await get(`requests?${new URLSearchParams({ ...filter, limit, ...(cursor && { cursor }) })}`);
    requests.push(...page.requests);
    cursor = page.next;
  } while (cursor && requests.length < most);
  return { requests, more: Boolean(cursor) };
}

export class RequestList {
  #state;
  #panel;
  #order;
  #page = 1;
  #asked = null;

  /** `state` is "accepted" or "standby". `onTurn` is called when another page is wanted. */
  constructor(state, onTurn) {
    this.#state = state;
    this.#panel = byId(state);
    this.#order = this.#panel.querySelector("select");
    this.rows = new Rows(this.#panel);
    const turn = (selector, event, page) =>
      this.#panel.querySelector(selector)?.addEventListener(event, () => {
        this.#page = Math.max(1, page());
        this.rows.scrollToTop();
        onTurn();
      });
    turn(".next", "click", () => this.#page + 1);
    turn(".previous", "click", () => this.#page - 1);
    turn("select", "change", () => 1);
  }

  /** Pages are counted from the start each time: a cursor that was kept would be on another page once earlier rows leave. */
  async refresh(status) {
    const asked = (this.#asked = Symbol());
    const queue = this.#order?.value === "retry";
    const { requests, more } = await (queue ? get(`standby?limit=${PAGE}`) : firstRequests(this.#page * PAGE, { state: this.#state }));
    if (asked !== this.#asked) return;
    const page = (this.#page = Math.max(1, Math.ceil(requests.length / PAGE)));
    this.rows.show(requests.slice((page - 1) * PAGE).map(row));
    const total = status[this.#state];
    const pages = `page ${number(page)} of ${number(more ? Math.max(page + 1, Math.ceil(total / PAGE)) : page)}`;
    this.#panel.querySelector(".range").textContent = queue ? `first ${requests.length} of ${number(total)}` : pages;
    this.#panel.querySelector(".pager").hidden = page === 1 && total <= PAGE && (queue || !this.#order);
    Object.assign(this.#panel.querySelector(".previous"), { hidden: queue, disabled: page === 1 });
    Object.assign(this.#panel.querySelector(".next"), { hidden: queue, disabled: !more });
  }
}
