// The benefit against the upper bound over time. The benefit comes from events, so it has no gaps while the page is away.

import { byId, svg } from "./dom.js";
import { clock, compact, number } from "./format.js";
import { readEvents } from "./history.js";
import { recall, remember } from "./storage.js";

const SPAN = 3600; // seconds kept
const SHORTEST_SPAN = 30;
const MOST_CHANGES = 20_000;
const LONGEST_GAP = 90; // a tab in the background may be woken only once a minute
const EDGE = { left: 50, right: 16, top: 6, bottom: 24 };

/** Returns a round number at or above `value`, whose half is round too. */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((step) => step * unit >= value);
}

export class Chart {
  #benefit = new Map(); // by time
  #runs = []; // unbroken stretches of status readings, each [time, bound, benefit with loans]. Those two may be null
  #broken = true;

  constructor() {
    new ResizeObserver(() => this.#draw()).observe(byId("benefit"));
  }

  /** Starts from the controller's history, and from the readings that this tab has kept for the caller of this `name`. */
  async start(name, now) {
    const key = `readings.${name ?? ""}`;
    this.#runs = recall(key, []);
    this.onEvents(await readEvents("history", now - SPAN));
    addEventListener("pagehide", () => {
      this.interrupt();
      remember(key, this.#runs);
    });
  }

  onEvents(events) {
    for (const { time, benefit } of events) if (benefit !== undefined) this.#benefit.set(time, benefit);
  }

  add({ time, benefit, upper_bound = null, lend, borrowed_benefit }) {
    const last = this.#runs.at(-1)?.at(-1)[0] ?? -Infinity;
    if (time < last - LONGEST_GAP) this.#runs = []; // the controller's clock was set back
    else if (time <= last) return;
    if (this.#broken || Math.abs(time - last) > LONGEST_GAP) this.#runs.push([]);
    this.#broken = false;
    this.#runs.at(-1).push([time, upper_bound, lend ? benefit + borrowed_benefit : null]);
    this.#runs = this.#runs.map((run) => run.filter(([then]) => then > time - SPAN)).filter((run) => run.length);
    const changes = [...this.#benefit.set(time, benefit)].filter(([then]) => then < time + LONGEST_GAP).sort(([a], [b]) => a - b);
    const oldest = Math.max(0, changes.findLastIndex(([then]) => then <= time - SPAN), changes.length - MOST_CHANGES);
    changes[oldest][0] = Math.max(changes[oldest][0], time - SPAN); // what held then holds until the next change
    this.#benefit = new Map(changes.slice(oldest));
    this.#draw();
  }

  /** Leaves a gap in the bound until the next status: nothing is known of it in between. */
  interrupt() {
    this.#broken = true;
  }

  #draw() {
    const changes = [...this.#benefit].sort(([a], [b]) => a - b);
    if (!changes.length || !this.#runs.length) return;
    const chart = byId("chart");
    const { width, height } = chart.getBoundingClientRect();
    const [[start, firstBenefit], [now, benefit]] = [changes[0], changes.at(-1)];
    const readings = this.#runs.flat().filter(([time]) => time >= start);
    const end = Math.max(now, start + SHORTEST_SPAN);
    const top = roundUp(Math.max(...[...changes, ...readings].flatMap(([, ...values]) => values)) || 1);
    const x = (time) => (EDGE.left + ((time - start) / (end - start)) * (width - EDGE.left - EDGE.right)).toFixed(1);
    const y = (value) => (EDGE.top + (1 - value / top) * (height - EDGE.top - EDGE.bottom)).toFixed(1);
    const steps = (run, column) =>
      `M${x(run[0][0])} ${y(run[0][column])}${run.map((sample) => `H${x(sample[0])}V${y(sample[column])}`).join("")}h1`;
    const path = (name, trace, runs = [changes]) => svg("path", { class: name, d: runs.map(trace).join("") });
    const known = (column) =>
      this.#runs.map((run) => run.filter((sample) => sample[0] >= start && sample[column] !== null)).filter((run) => run.length);
    chart.replaceChildren(
      ...[0, top / 2, top].flatMap((value) => [
        svg("path", { class: "grid", d: `M${x(start)} ${y(value)}H${x(end)}` }),
        svg("text", { x: EDGE.left - 7, y: y(value), dy: 4, "text-anchor": "end" }, compact(value)),
      ]),
      ...Object.entries({ start, middle: (start + end) / 2, end }).map(([anchor, time]) =>
        svg("text", { x: x(time), y: height - 8, "text-anchor": anchor }, clock(time)),
      ),
      path("area", (run) => `${steps(run, 1)}V${y(0)}H${x(run[0][0])}Z`),
      path("benefit", (run) => steps(run, 1)),
      path("loans", (run) => steps(run, 2), known(2)),
      path("bound", (run) => steps(run, 1), known(1)),
    );
    const bound = this.#runs.at(-1).at(-1)[1];
    const lowest = Math.min(...changes.map(([, value]) => value));
    const dip = lowest < Math.min(firstBenefit, benefit) ? `The benefit has dipped to ${number(lowest)}. ` : "";
    const present = `Now it is ${number(benefit)}${bound === null ? "" : `, and the upper bound ${number(bound)}`}.`;
    chart.ariaLabel = `${dip}At ${clock(start)} the benefit was ${number(firstBenefit)}. ${present}`;
  }
}
