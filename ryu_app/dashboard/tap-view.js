// What the dashboard says of taps: where a request's copies go, and who lacks one.

import { html } from "./dom.js";
import { number, rate } from "./format.js";
import { chooser, joined, muted, section, tag } from "./widgets.js";

/** Returns the tag of a request with a tap that gets no copy. */
export const missingTapTag = ({ missing_taps }) => missing_taps && tag("tap missing", "error");

/** Returns the section that lists a realization's taps. */
export function tapSection(realization, id = "taps") {
  if (!realization?.taps) return null;
  const rows = realization.taps.map(({ function: name, segment, node, branch }) => {
    const way = branch && joined(branch.nodes.map((id) => chooser("node", id)), " › ");
    const text = branch
      ? [" on ", chooser("node", node), muted(" · a copy of ", rate(branch.demand), " by ", way)]
      : html("span", { class: "error" }, " is missing. The traffic flows on, and the copy returns when it can.");
    return html("li", {}, html("span", { class: "number" }, segment + 1), html("span", {}, html("b", {}, name), text));
  });
  return section({ title: "Taps", id }, html("ol", { class: "stages" }, rows));
}

/** Returns the overview's rows for the requests with a tap missing. `row` makes one. */
export function missingTapRows({ missing_taps = 0, missing_tap_requests: named = [] }, row) {
  const rows = named.map((id) => row("tap missing", "error", chooser("request", id)));
  const unnamed = missing_taps - named.length;
  return unnamed ? [...rows, row("tap missing", "error", `${number(unnamed)} more`)] : rows;
}
