// What is chosen, shown in the details panel and on the map. The address holds it, so that it can be shared.

import { get, requestPath } from "./api.js";
import { notify } from "./dialogs.js";
import { byId, fill } from "./dom.js";
import { explanationView } from "./explain.js";
import { historySection, readHistory } from "./history.js";
import { overview } from "./overview.js";
import { partView } from "./part-view.js";
import { PrGraph } from "./prgraph.js";
import { goneView, quoteView, requestView } from "./request-view.js";
import { mayChange } from "./role.js";

const EDITS = ["change", "renew"]; // what a view may offer beside its `action`, each with a button of its own

function choiceInAddress() {
  const [[type, id] = []] = new URLSearchParams(location.hash.slice(1));
  return id && ["request", "node", "link"].includes(type) ? { type, id } : null;
}

export class Details {
  /**
   * Null, or a `type` ("request", "node", "link", "quote" or "packet") and an `id`. All but a part have a `state`
   * once that has been read, which is null if the request is not active. A request has its `history` too.
   */
  choice = choiceInAddress();
  #prGraph = new PrGraph();
  #page;
  #shown = null;
  #revealed = null;

  /** `page` has the `map`, the latest `network` and `status`, `onChoice()` and `onChange()`. */
  constructor(page) {
    this.#page = page;
    byId("details-close").addEventListener("click", () => this.#close());
    byId("details-action").addEventListener("click", () => this.#act(this.#shown.action.run, true));
    for (const verb of EDITS) byId(`details-${verb}`).addEventListener("click", () => this.#act(this.#shown[verb]));
    byId("details-text").addEventListener("click", ({ target }) => {
      const { instance } = target.dataset;
      if (instance) this.#act(() => this.#shown.drainInstance(instance));
    });
    addEventListener("hashchange", () => this.choose(choiceInAddress()));
    addEventListener("keydown", ({ key, isComposing }) => {
      if (key === "Escape" && !isComposing && !document.querySelector("dialog[open]")) this.choose(null);
    });
  }

  /** Shows another choice. A request that has no `state` yet is looked up first. */
  async choose(choice) {
    this.choice = choice;
    const hash = choice?.id ? `#${new URLSearchParams([[choice.type, choice.id]])}` : "";
    history.replaceState(null, "", location.pathname + location.search + hash);
    this.#page.onChoice();
    try {
      await (choice?.state ? this.#readHistory() : this.refresh());
      this.draw();
    } catch (error) {
      notify(error.message, "error");
    }
  }

  /** Reads the chosen request again. */
  refresh() {
    return Promise.all([this.#readState(), this.#readHistory()]);
  }

  async #readHistory() {
    const { choice } = this;
    if (choice?.type !== "request" || choice.historyIsFresh) return;
    const asked = (choice.historyAsked = Symbol());
    const history = await readHistory(choice.id);
    if (choice.historyAsked === asked) Object.assign(choice, { history, historyIsFresh: true });
  }

  async #readState() {
    const { choice } = this;
    if (choice?.type !== "request" || choice.state === null) return;
    const asked = (choice.asked = Symbol());
    const state = await get(requestPath(choice.id)).catch((e) => (e.status === 404 ? null : Promise.reject(e)));
    if (choice.asked === asked) choice.state = state;
  }

  /** Notes whether the chosen request has left, or has come again under the same id. */
  onEvents(events) {
    const { choice } = this;
    if (choice?.type !== "request") return;
    const last = events.findLast(({ type, request }) => request === choice.id || type === "reset");
    if (last) Object.assign(choice, { historyIsFresh: false, historyAsked: null });
    if (last?.type === "departed") Object.assign(choice, { state: null, asked: null });
    else if (last && choice.state === null) delete choice.state;
  }

  draw() {
    const view = this.#page.network && this.#view();
    if (!view) return;
    if (!mayChange(this.choice?.type)) view.action = null;
    fill(byId("details-title"), view.title);
    fill(byId("details-tags"), view.tags);
    fill(byId("details-text"), view.sections, historySection(this.choice?.history));
    fill(byId("details-action"), view.action?.label);
    byId("details-action").hidden = !view.action;
    byId("details-close").hidden = !this.choice;
    for (const verb of EDITS) byId(`details-${verb}`).hidden = !(view[verb] && mayChange(this.choice?.type));
    this.#shown = view;
    this.#prGraph.show(view.graph, view.realization, view.caption);
    this.#page.map.highlight(view, this.choice !== this.#revealed);
    this.#revealed = this.choice;
  }

  /** Returns what to show, or nothing while a request is being looked up. */
  #view() {
    const { network, status } = this.#page;
    if (!this.choice) return overview(network, status);
    const { type, id, state } = this.choice;
    if (type === "packet") return explanationView(state);
    if (type === "quote") return quoteView(state);
    if (type === "request") return state === null ? goneView(type, id) : state && requestView(state, status);
    return network[type].has(id) ? partView(network[type].get(id), network, status) : goneView(type, id);
  }

  #close() {
    this.choose(null);
    byId("details-title").focus();
  }

  async #act(run, ends = false) {
    const { choice } = this;
    try {
      const outcome = await run();
      if (!outcome) return;
      notify(outcome);
      if (ends && choice === this.choice && choice?.type === "request") this.#close();
    } catch (error) {
      notify(error.message, "error");
    }
    this.#page.onChange();
  }
}
