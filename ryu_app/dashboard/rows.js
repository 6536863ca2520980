// A list of buttons that changes under the user's hands. Each keeps its element, so focus and clicks survive.

import { fill, html } from "./dom.js";
import { choosing, muted } from "./widgets.js";

export class Rows {
  #list;
  #empty;
  #items = new Map();

  constructor(panel) {
    this.#list = panel.querySelector(".rows");
    this.#empty = panel.querySelector(".empty");
  }

  /** Each row has a `key`, a `head`, perhaps a `description` and a `note`, and the `type` and `id` that it chooses, if any. */
  show(rows) {
    const keys = new Set(rows.map(({ key }) => key));
    for (const [key, item] of this.#items) if (!keys.has(key) && this.#items.delete(key)) item.remove();
    rows.forEach(({ key, type, id, head, description, note }, place) => {
      if (!this.#items.has(key)) {
        const row = type ? html("button", { class: "row", ...choosing(type, id) }) : html("div", { class: "row" });
        this.#items.set(key, html("li", {}, row));
      }
      const item = this.#items.get(key);
      fill(item.firstChild, html("span", { class: "head" }, head), description && html("span", { class: "description" }, description), note && muted(note));
      if (this.#list.children[place] !== item) this.#list.insertBefore(item, this.#list.children[place] ?? null);
    });
    this.#empty.hidden = rows.length > 0;
  }

  /** Marks the rows that stand for `choice`. */
  mark(choice) {
    for (const { firstChild: row } of this.#items.values()) {
      row.ariaCurrent = Boolean(choice?.id) && row.dataset.type === choice.type && row.dataset.id === choice.id;
    }
  }

  scrollToTop() {
    this.#list.scrollTop = 0;
  }
}
