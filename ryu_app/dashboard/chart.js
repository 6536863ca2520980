// The benefit against the upper bound over time: first from the controller's history, then from each status read.

import { byId, svg } from "./dom.js";
import { clock, compact, number } from "./format.js";
import { pastBenefit } from "./history.js";
import { recall, remember } from "./storage.js";

const SPAN = 3600; // seconds kept
const SHORTEST_SPAN = 30;
const LONGEST_GAP = 90; // a tab in the background may be woken only once a minute
const EDGE = { left: 50, right: 16, top: 6, bottom: 24 };

/** Returns a round number at or above `value`, whose half is round too. */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10].find((step) => step * unit >= value);
}

export class Chart {
  #runs = []; // unbroken stretches of [time, benefit, bound, benefit with loans]. The last two may be unknown
  #broken = false;

  constructor() {
    new ResizeObserver(() => this.#draw()).observe(byId("benefit"));
  }

  /** Starts from what this tab has kept for the caller of this `name`, and from history for the time before that. */
  async start(name, now) {
    const key = `history.${name ?? ""}`;
    const kept = recall(key, []).filter((run) => run.at(-1)[0] > now - SPAN);
    const until = kept[0]?.[0][0] ?? now;
    const changes = (await pastBenefit(now - SPAN)).filter(([time]) => time < until);
    const past = changes.map(([time, benefit]) => [Math.max(time, now - SPAN + 1), benefit, null]);
    this.#runs = past.length ? [[...past, [until - 0.001, past.at(-1)[1], null]], ...kept] : kept;
    const read = () => this.#runs.map((run) => run.filter(([time]) => time >= until)).filter((run) => run.length);
    addEventListener("pagehide", () => remember(key, read()));
  }

  add({ time, benefit, upper_bound = null, lend, borrowed_benefit }) {
    const last = this.#runs.at(-1)?.at(-1)[0] ?? -Infinity;
    if (time < last - LONGEST_GAP) this.#runs = []; // the controller's clock was set back
    else if (time <= last) return;
    if (this.#broken || Math.abs(time - last) > LONGEST_GAP) this.#runs.push([]);
    this.#broken = false;
    this.#runs.at(-1).push([time, benefit, upper_bound, lend ? benefit + borrowed_benefit : null]);
    const since = time - SPAN;
    this.#runs = this.#runs.filter((run) => run.at(-1)[0] > since);
    const [oldest] = this.#runs;
    oldest.splice(0, Math.max(0, oldest.findLastIndex(([then]) => then <= since)));
    oldest[0][0] = Math.max(oldest[0][0], since); // what held then holds until the next sample
    this.#draw();
  }

  /** Leaves a gap until the next status: nothing is known of the time between. */
  interrupt() {
    this.#broken = true;
  }

  #draw() {
    const samples = this.#runs.flat();
    if (!samples.length) return;
    const chart = byId("chart");
    const { width, height } = chart.getBoundingClientRect();
    const [now, benefit, bound] = samples.at(-1);
    const start = samples[0][0];
    const end = Math.max(now, start + SHORTEST_SPAN);
    const top = roundUp(Math.max(...samples.map((sample) => sample[2] ?? sample[3] ?? sample[1])) || 1);
    const x = (time) => (EDGE.left + ((time - start) / (end - start)) * (width - EDGE.left - EDGE.right)).toFixed(1);
    const y = (value) => (EDGE.top + (1 - value / top) * (height - EDGE.top - EDGE.bottom)).toFixed(1);
    const steps = (run, column) =>
      `M${x(run[0][0])} ${y(run[0][column])}${run.map((sample) => `H${x(sample[0])}V${y(sample[column])}`).join("")}h1`;
    const path = (name, trace, runs = this.#runs) => svg("path", { class: name, d: runs.map(trace).join("") });
    const known = (column) =>
      this.#runs.map((run) => run.filter((sample) => Number.isFinite(sample[column]))).filter((run) => run.length);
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
      path("loans", (run) => steps(run, 3), known(3)),
      path("bound", (run) => steps(run, 2), known(2)),
    );
    const said = (words, value) => (value === null ? "" : `${words} ${number(value)}`);
    const first = `At ${clock(start)} the benefit was ${number(samples[0][1])}${said(" of", samples[0][2])}.`;
    chart.ariaLabel = `${first} Now it is ${number(benefit)}${said(", and the upper bound", bound)}.`;
  }
}
