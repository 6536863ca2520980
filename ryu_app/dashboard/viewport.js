// Which part of the map is in view: zooming and moving by button and key, and bringing a choice into sight.

import { byId } from "./dom.js";

const MARGIN = { x: 80, y: 40 }; // pixels kept free for labels
const CLOSEST_FIT = 2;
const LEGIBLE = 0.5; // the zoom that a choice is brought to, if it fits
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

function extent(nodes) {
  const range = (axis) => {
    const values = nodes.map((node) => node.position(axis)).sort((a, b) => a - b);
    return { middle: (values[0] + values.at(-1)) / 2, size: values.at(-1) - values[0] };
  };
  return { x: range("x"), y: range("y") };
}

export class Viewport {
  #cy;
  #onSettled;
  #fitted = true;

  /** `onSettled` is called when the zoom has come to rest. */
  constructor(cy, onSettled) {
    this.#cy = cy;
    this.#onSettled = onSettled;
    let timer;
    cy.on("viewport", () => {
      this.#fitted = false;
      clearTimeout(timer);
      timer = setTimeout(onSettled, 150);
    });
    cy.on("resize", () => this.#fitted && this.fit());
    const actions = { "+": () => this.#zoomBy(Math.SQRT2), "-": () => this.#zoomBy(Math.SQRT1_2), 0: () => this.fit() };
    actions["="] = actions["+"];
    for (const [key, [x, y]] of Object.entries(ARROWS)) actions[key] = () => cy.panBy({ x: 80 * x, y: 80 * y });
    byId("zoom-in").addEventListener("click", actions["+"]);
    byId("zoom-out").addEventListener("click", actions["-"]);
    byId("zoom-fit").addEventListener("click", actions[0]);
    byId("map").addEventListener("keydown", (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey || !actions[event.key]) return;
      event.preventDefault();
      actions[event.key]();
    });
  }

  /** Shows the whole network, and goes on doing so as the window changes. */
  fit() {
    if (this.#cy.nodes().empty()) return;
    const box = extent(this.#cy.nodes());
    const zoom = Math.min(CLOSEST_FIT, this.#zoomToHold(box));
    this.#cy.minZoom(zoom / 2);
    this.#show(box, zoom);
    this.#fitted = true;
  }

  /** Moves to `elements`, unless they are in sight and large enough as it is. */
  reveal(elements) {
    const nodes = elements.nodes().union(elements.edges().connectedNodes());
    if (nodes.empty()) return;
    const [box, view, now] = [extent(nodes), this.#cy.extent(), this.#cy.zoom()];
    const zoom = Math.min(Math.max(now, LEGIBLE), this.#zoomToHold(box));
    const inSight = nodes.every((node) => {
      const { x, y } = node.position();
      return view.x1 < x && x < view.x2 && view.y1 < y && y < view.y2;
    });
    if (!inSight || zoom > 1.3 * now) this.#show(box, zoom);
  }

  #zoomToHold({ x, y }) {
    const room = (pixels, margin) => Math.max(pixels - 2 * margin, 0.6 * pixels);
    return Math.min(room(this.#cy.width(), MARGIN.x) / x.size, room(this.#cy.height(), MARGIN.y) / y.size);
  }

  #show({ x, y }, zoom) {
    const pan = { x: this.#cy.width() / 2 - x.middle * zoom, y: this.#cy.height() / 2 - y.middle * zoom };
    this.#cy.viewport({ zoom, pan });
    this.#onSettled();
  }

  #zoomBy(factor) {
    const renderedPosition = { x: this.#cy.width() / 2, y: this.#cy.height() / 2 };
    this.#cy.zoom({ level: this.#cy.zoom() * factor, renderedPosition });
  }
}
