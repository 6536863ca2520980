// What is chosen, shown in the details panel and on the map. The address holds it, so that Back and sharing work.

import { find, get, requestPath } from "./api.js";
import { notify } from "./dialogs.js";
import { byId, fill } from "./dom.js";
import { explanationView } from "./explain.js";
import { RequestHistory } from "./history.js";
import { refusal } from "./messages.js";
import { overview } from "./overview.js";
import { partView } from "./part-view.js";
import { PrGraph } from "./prgraph.js";
import { goneView, quoteView, requestView } from "./request-view.js";
import { mayChange } from "./role.js";
import { foundView, search } from "./search.js";
import { bringIntoSight, signWhatIsBelow } from "./sight.js";
import { sleep, throttled } from "./throttle.js";
import { message } from "./widgets.js";

const BUTTONS = ["renew", "change", "action"]; // what a view may offer, each with a `label` and a `run`
const BLINK = 150; // milliseconds for which the last view stays while the next is read

function choiceInAddress() {
  const [[type, id] = []] = new URLSearchParams(location.hash.slice(1));
  if (type === "quote") return { type };
  return id && ["request", "node", "link", "packet", "search"].includes(type) ? { type, id } : null;
}

const addressOf = (choice) => (choice ? `#${new URLSearchParams([[choice.type, choice.id ?? ""]])}` : "");

export class Details {
  /**
   * Null, or a `type` ("request", "node", "link", "packet", "search" or "quote") and an `id`, which for a packet is its query.
   * A request, packet or search has a `state` once that is read, or else an `error`. That of a request that is not active is null.
   */
  choice = choiceInAddress();
  #prGraph = new PrGraph();
  #page;
  #quote = null;
  #shown = null;
  #drawn = null; // the choice that was last drawn
  #revealed = null; // the choice that the user asked to see
  #reservation = null;
  #opener = null;
  #running = new Set(); // the buttons whose calls are under way, by address and name

  /** `page` has the `map`, the latest `network`, `status` and `waiting`, `onChoice()` and `onChange()`. */
  constructor(page) {
    this.#page = page;
    byId("details-close").addEventListener("click", () => this.#close());
    byId("details").addEventListener("click", ({ target }) => target.dataset.act && this.#act(target.dataset.act));
    addEventListener("popstate", () => this.#show(choiceInAddress()));
    addEventListener("keydown", ({ key, isComposing }) => {
      if (key === "Escape" && !isComposing && this.choice && !document.querySelector("dialog[open]")) this.#close();
    });
  }

  /** Shows another choice, and scrolls to it unless `reveal` is false. */
  choose(choice, { reveal = true } = {}) {
    if (addressOf(choice) !== addressOf(this.choice)) history.pushState(null, "", location.pathname + location.search + addressOf(choice));
    if (byId("details").contains(document.activeElement)) byId("details-title").focus({ preventScroll: true }); // the button is about to go
    else this.#opener = document.activeElement;
    this.#show(choice, reveal);
  }

  /** Returns a `choose` for the answer to a call. It does nothing if the user has asked for something else by then. */
  reserve() {
    const reservation = (this.#reservation = Symbol());
    return (choice, options) => reservation === this.#reservation && this.choose(choice, options);
  }

  /** Takes the form's present quote, or null if it has none. */
  setQuote(state) {
    this.#quote = state;
    if (this.choice?.type === "quote") this.draw();
  }

  async #show(choice, reveal = false) {
    this.choice = choice;
    this.#revealed = reveal && choice;
    this.#reservation = null;
    this.#page.onChoice();
    const reading = this.refresh(choice?.state === undefined).catch((error) => (choice.error = error));
    // A slow answer is drawn twice, first as a line that waits. The panel's height changes each time.
    for (const ready of [Promise.race([reading, sleep(BLINK)]), reading]) {
      await ready;
      if (choice !== this.choice) return;
      this.draw();
      if (choice && reveal) bringIntoSight();
    }
  }

  /** Reads the chosen request again. If the network has `changed`, a packet is explained again, which takes a while. */
  async refresh(changed) {
    const { choice } = this;
    if (choice?.type === "packet" && changed) this.#explain();
    if (choice?.type === "search") choice.state ??= await search(choice.id);
    if (choice?.type !== "request") return;
    choice.history ??= new RequestHistory(choice.id);
    await Promise.all([(changed || choice.state !== null) && this.#readRequest(choice), choice.history.read()]);
    choice.error = null;
  }

  async #readRequest(choice) {
    const asked = (choice.asked = Symbol());
    const state = await find(requestPath(choice.id));
    if (choice.asked === asked) choice.state = state;
  }

  #explain = throttled(async () => {
    const { choice } = this;
    if (choice?.type !== "packet") return;
    const outcome = await get(`explain?${new URLSearchParams(choice.id)}`).then(
      (state) => ({ state }),
      (error) => ({ state: undefined, error }),
    );
    Object.assign(choice, outcome);
    this.draw();
  });

  /** Adds to the chosen request's history. */
  onEvents(events) {
    this.choice?.history?.add(events.filter(({ type, request }) => request === this.choice.id || type === "reset"));
  }

  draw() {
    if (!this.#page.network) return;
    const isFirst = !this.#shown;
    const view = (this.#shown = this.#view());
    fill(byId("details-title"), view.title);
    fill(byId("details-tags"), view.tags);
    fill(byId("details-description"), view.description);
    fill(byId("details-text"), view.sections, this.choice?.history?.section());
    for (const name of BUTTONS) {
      fill(byId(`details-${name}`), view[name]?.label);
      byId(`details-${name}`).hidden = !(view[name] && mayChange(this.choice?.type));
    }
    for (const button of byId("details").querySelectorAll("[data-act]")) {
      button.ariaBusy = this.#running.has(addressOf(this.choice) + button.dataset.act) || null;
    }
    byId("details-close").hidden = !this.choice;
    this.#prGraph.show(view.graph, view.realization, view.caption);
    const isNew = this.choice !== this.#drawn;
    this.#page.map.highlight(view, isNew);
    if (isNew) byId("details-body").scrollTop = 0;
    if (isFirst && this.choice) bringIntoSight(); // it came with the address
    if (isNew && !view.pending && this.choice && this.choice === this.#revealed) bringIntoSight(); // a later reading may bring the answer
    if (!view.pending) this.#drawn = this.choice;
    signWhatIsBelow();
  }

  #view() {
    const { network, status } = this.#page;
    const { type, id, state, error } = this.choice ?? {};
    if (type === "quote" && this.#quote) return quoteView(this.#quote, network);
    if (!type || type === "quote") return overview(network, status, this.#page.waiting);
    if (type === "node" || type === "link") return network[type].has(id) ? partView(network[type].get(id), network, status) : goneView(type, id);
    if (state && type === "packet") return explanationView(state);
    if (state && type === "search") return foundView(id, state);
    if (state) return requestView(state, network, status);
    if (state === null) return goneView(type, id);
    const sections = error ? refusal(error) : message("busy", "Asking the controller…");
    return { title: type === "packet" ? "Packet" : id, sections, pending: true };
  }

  /** Clears the choice. If the focus was in the panel, it goes back to where the choice was made. */
  #close() {
    const opener = byId("details").contains(document.activeElement) && this.#opener;
    this.choose(null);
    if (opener) opener.focus();
  }

  /** Runs what a button offers, once. The button is busy meanwhile. */
  async #act(name) {
    const { choice } = this;
    const [key, { title, [name]: offer }] = [addressOf(choice) + name, this.#shown];
    if (this.#running.has(key) || !offer) return;
    this.#running.add(key);
    this.draw();
    try {
      const ended = await offer.run();
      if (ended && choice === this.choice) this.#close();
    } catch (error) {
      notify(refusal(error, choice ? title : offer.label));
    }
    this.#running.delete(key);
    this.draw();
    this.#page.onChange();
  }
}
