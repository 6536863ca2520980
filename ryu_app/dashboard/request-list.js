// The accepted or the waiting requests, a page at a time: the cost does not grow with their number.

import { get } from "./api.js";
import { protectionTag } from "./backup-view.js";
import { byId, html } from "./dom.js";
import { number, sentence, traffic } from "./format.js";
import { skippingTag } from "./health-view.js";
import { showsPrices } from "./prices.js";
import { Rows } from "./rows.js";
import { itineraries, splitTag } from "./share-view.js";
import { missingTapTag } from "./tap-view.js";
import { muted, tag } from "./widgets.js";

const PAGE = 25;

function row(state) {
  const { id, benefit, match, position, displaced, reason, realization, borrowed, recalled } = state;
  const head = [
    position && muted(number(position)),
    html("b", { class: "grow" }, id),
    displaced ? tag("displaced", "error") : reason && tag(reason.code.replaceAll("_", " "), "wait"),
    splitTag(state),
    protectionTag(state),
    missingTapTag(state),
    skippingTag(state),
    borrowed ? tag("on loan", "loan") : recalled && tag("recalled", "wait"),
    state.dropping && tag("dropping", "error"),
    showsPrices(state) && muted(`benefit ${number(benefit)}`),
  ];
  const note = `${traffic(match)} · ${realization || borrowed ? itineraries(state) : sentence(reason.message)}`;
  return { key: id, type: "request", id, head, note };
}

export class RequestList {
  #state;
  #panel;
  #order;
  #cursors = [null]; // where each page up to the present one starts
  #next = null;
  #asked = null;

  /** `state` is "accepted" or "standby". `onTurn` is called when another page is wanted. */
  constructor(state, onTurn) {
    this.#state = state;
    this.#panel = byId(state);
    this.#order = this.#panel.querySelector("select");
    this.rows = new Rows(this.#panel);
    const turn = (selector, event, cursors) =>
      this.#panel.querySelector(selector)?.addEventListener(event, () => {
        this.#cursors = cursors();
        this.#next = null;
        this.rows.scrollToTop();
        onTurn();
      });
    turn(".next", "click", () => (this.#next ? [...this.#cursors, this.#next] : this.#cursors));
    turn(".previous", "click", () => this.#cursors.slice(0, Math.max(1, this.#cursors.length - 1)));
    turn("select", "change", () => [null]);
  }

  async refresh(status) {
    const asked = (this.#asked = Symbol());
    const queue = this.#order?.value === "retry";
    const cursor = this.#cursors.at(-1);
    const query = new URLSearchParams({ state: this.#state, limit: PAGE, ...(cursor && { cursor }) });
    const { requests, next = null } = await get(queue ? `standby?limit=${PAGE}` : `requests?${query}`).catch((error) =>
      cursor && error.status === 422 ? { requests: [] } : Promise.reject(error), // a tenant's cursors do not last
    );
    if (asked !== this.#asked) return;
    if (cursor && !requests.length) {
      this.#cursors.pop();
      return this.refresh(status);
    }
    this.#next = next;
    this.rows.show(requests.map(row));
    const [total, page] = [status[this.#state], this.#cursors.length];
    const pages = `page ${number(page)} of ${number(Math.max(page + Boolean(next), Math.ceil(total / PAGE)))}`;
    this.#panel.querySelector(".range").textContent = queue ? `first ${requests.length} of ${number(total)}` : pages;
    this.#panel.querySelector(".pager").hidden = !cursor && total <= PAGE && (queue || !this.#order);
    Object.assign(this.#panel.querySelector(".previous"), { hidden: queue, disabled: !cursor });
    Object.assign(this.#panel.querySelector(".next"), { hidden: queue, disabled: !next });
  }
}
