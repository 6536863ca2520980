// The map: the network drawn by Cytoscape, kept in step with its loads.

import { byId, onThemeChange } from "./dom.js";
import { clip, duration, percent, rate } from "./format.js";
import { freeDirections, layOut } from "./layout.js";
import { deadFunctionsLabel } from "./health-view.js";
import { drawLegend, mapStyle } from "./map-style.js";
import { fullness, level, mapLabel, reservedText } from "./load-view.js";
import { outage } from "./network.js";
import { useOf } from "./usage.js";
import cytoscape from "./vendor/cytoscape.js";
import { Viewport } from "./viewport.js";
import { walksOf } from "./share-view.js";
import { drawWalk } from "./walk.js";

const BETWEEN_PARALLELS = 56;
const [LETTER, BESIDE_LABEL] = [7, 40]; // pixels
const NODE_LABELS_WHOLE_FROM = 0.6;

const elementId = (type, id) => `${type}:${id}`;

/** Returns each link's bend: 0 for a lone link, and a fan for those that join the same two nodes. */
function bends(links) {
  const bundles = Map.groupBy(links, ({ ends }) => JSON.stringify(ends.toSorted()));
  const fan = (bundle) =>
    bundle.map(({ id, ends }, place) => {
      const gap = BETWEEN_PARALLELS * Math.min(1, 3 / bundle.length) * (ends[0] < ends[1] ? 1 : -1);
      return [id, (place - (bundle.length - 1) / 2) * gap];
    });
  return new Map([...bundles.values()].flatMap(fan));
}

/** Puts a node's label on the side where no link leaves it. */
function turnLabel(node) {
  const headings = node.connectedEdges().map((link) => {
    const [a, b] = [link.source().position(), link.target().position()];
    const lean = link.data("bend") / Math.hypot(b.x - a.x, b.y - a.y);
    return { x: (a.x + b.x) / 2 - lean * (b.y - a.y), y: (a.y + b.y) / 2 + lean * (b.x - a.x) };
  });
  const [angle] = freeDirections(node.position(), headings, 1);
  const side = (lean, less, more) => (Math.abs(lean) < 0.38 ? "center" : lean < 0 ? less : more);
  node.data({ angle, across: side(Math.cos(angle), "left", "right"), down: side(Math.sin(angle), "top", "bottom") });
}

/** Returns the zoom from which a whole label has room. Below that, its figures give way to one. */
function zoomToHold(label, element) {
  if (element.isNode()) return NODE_LABELS_WHOLE_FROM;
  const [a, b] = [element.source().position(), element.target().position()];
  return (LETTER * label.length + BESIDE_LABEL) / (Math.hypot(b.x - a.x, b.y - a.y) || 1);
}

function appearance(part, element) {
  const state = outage(part);
  const ailment = deadFunctionsLabel(part);
  const ends = part.ends ? element.connectedNodes().map((end) => end.data("kind")) : [];
  // A node's own label says that it is down or drained; and a link to a leaf is too short for a figure that matters little.
  const inherited = state === "out of use" || (part.ends && element.connectedNodes().some((end) => end.hasClass("down")));
  const minor = ends.some((kind) => kind !== "switch") && level(part) < 2;
  const name = !part.ends || element.data("bend") ? clip(part.id) : "";
  const labelWith = (load) => (inherited ? "" : [name, state || ailment || (part.standby && "idle") || (!minor && load)].filter(Boolean).join(" · "));
  const label = labelWith(mapLabel(part));
  return {
    texts: { label, brief: labelWith(fullness(part) && percent(fullness(part))), wholeFrom: zoomToHold(label, element) },
    classes: [part.kind, `load-${level(part)}`, state === "out of use" ? "drained" : state, ailment && "impaired"].filter(Boolean),
  };
}

export class NetworkMap {
  #cy = cytoscape({ container: byId("map"), autounselectify: true, boxSelectionEnabled: false, maxZoom: 3 });
  #viewport = new Viewport(this.#cy, () => this.#restyle());
  #network = null;
  #styledFor = null;
  #walk = {};

  /** `choose` is called with the part that was clicked, or with nothing for the background. */
  constructor(choose) {
    const cy = this.#cy;
    cy.on("tap", ({ target }) => choose(target === cy ? null : this.#part(target)));
    cy.on("mouseover", "*", ({ target, renderedPosition }) => this.#showTip(this.#part(target), renderedPosition));
    cy.on("mouseout viewport grab", () => (byId("tip").hidden = true));
    byId("map").addEventListener("mouseleave", () => (byId("tip").hidden = true));
    cy.on("viewport resize drag", () => this.#drawWalk());
    onThemeChange(() => this.#restyle(true));
    drawLegend();
  }

  /** Shows the loads of `network`. Nodes move only if the topology itself is another. */
  update(network) {
    const rebuilt = network.shape !== this.#network?.shape;
    this.#network = network;
    if (rebuilt) this.#build();
    this.#cy.batch(() => network.parts.forEach((part) => this.#paint(part)));
    if (rebuilt) this.#viewport.fit();
  }

  /** Marks `parts` (each a type and an id), and draws a `realization` if there is one, or all its `shares`. */
  highlight({ parts = [], realization = null, shares = [], backup = null, quoted = false }, reveal) {
    const collect = (some) => this.#cy.collection(some.flatMap(({ type, id }) => this.#element(type, id).toArray()));
    const walks = walksOf({ realization, shares });
    const taps = walks.flatMap((walk) => walk.taps ?? []).filter(({ branch }) => branch);
    const paths = [...walks.flatMap((walk) => walk.segments), ...taps.map(({ branch }) => branch)];
    const walked = paths.flatMap(({ nodes }) => nodes.map((id) => ({ type: "node", id })));
    const stops = [...walks.flatMap((walk) => walk.stops), ...taps].map(({ node }) => ({ type: "node", id: node }));
    for (const [name, wanted] of [["chosen", collect(parts)], ["walked", collect(stops)]]) {
      this.#cy.elements(`.${name}`).difference(wanted).removeClass(name);
      wanted.addClass(name);
    }
    this.#walk = { walks, backup, quoted };
    const spare = (backup?.detours ?? []).flatMap(({ nodes }) => nodes.map((id) => ({ type: "node", id })));
    if (reveal) this.#viewport.reveal(collect([...parts, ...spare, ...walked]));
    this.#drawWalk();
  }

  #element = (type, id) => this.#cy.getElementById(elementId(type, id));

  #part = (element) => this.#network[element.isNode() ? "node" : "link"].get(element.data("name"));

  #build() {
    const { node, link } = this.#network;
    const positions = layOut(this.#network);
    const bend = bends([...link.values()]);
    const data = ({ type, id, kind }) => ({ id: elementId(type, id), name: id, kind, label: "" });
    this.#cy.elements().remove();
    this.#cy.add([
      ...[...node.values()].map((part) => ({ data: data(part), position: positions.get(part.id) })),
      ...[...link.values()].map((part) => {
        const [source, target] = part.ends.map((end) => elementId("node", end));
        return { data: { ...data(part), source, target, bend: bend.get(part.id) } };
      }),
    ]);
    this.#cy.batch(() => this.#cy.nodes().forEach(turnLabel));
  }

  #paint(part) {
    const element = this.#element(part.type, part.id);
    const { texts, classes } = appearance(part, element);
    const painted = element.scratch("_classes") ?? [];
    if (texts.label !== element.data("label") || texts.brief !== element.data("brief")) element.data(texts);
    if (`${classes}` !== `${painted}`) element.removeClass(painted).addClass(classes).scratch("_classes", classes);
  }

  /** Restyling touches every element, so it happens only when the zoom has changed by a good step. */
  #restyle(always = false) {
    const step = Math.round(4 * Math.log2(this.#cy.zoom()));
    if (always || step !== this.#styledFor) this.#cy.style(mapStyle(2 ** (step / 4)));
    this.#styledFor = step;
  }

  #drawWalk() {
    drawWalk(this.#walk, { element: this.#element, part: this.#part, cy: this.#cy });
  }

  #showTip(part, { x, y }) {
    const tip = byId("tip");
    const used = part.type === "link" && useOf("links", part.id);
    const load = [part.capacity && reservedText(part), part.borrowed && `${rate(part.borrowed)} on loan`, used && `used: ${used}`];
    const facts = [`${part.kind} ${part.id}`, outage(part), part.standby && "idle leg", ...load, part.delay && duration(part.delay)];
    tip.textContent = facts.filter(Boolean).join(" · ");
    tip.hidden = false;
    tip.style.left = `${Math.max(0, Math.min(x + 12, this.#cy.width() - tip.offsetWidth - 4))}px`;
    tip.style.top = `${y > 60 ? y - tip.offsetHeight - 10 : y + 18}px`;
  }
}
