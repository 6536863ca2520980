// What the dashboard says of split requests: their shares, and who has lost some.

import { html } from "./dom.js";
import { itinerary, number } from "./format.js";
import { chooser, tag } from "./widgets.js";

/** Returns the realization of each share of a request, or of its loan. One that is not split has one. */
export function walksOf({ shares, realization, borrowed }) {
  return shares?.length ? shares.map((share) => share.realization) : [realization ?? borrowed].filter(Boolean);
}

/** Returns the stops of all a request's shares, in words. */
export const itineraries = (state) => [...new Set(walksOf(state).map(itinerary))].join("; ");

/** Returns the tag of a split request. */
export const splitTag = ({ split, missing_shares: lost }) =>
  split && (lost ? tag(`${lost} of ${split} shares lost`, "error") : tag(`${split} shares`));

/** Returns what it means that a request has lost shares. */
export const lostSharesNote = ({ missing_shares: lost }) =>
  lost > 0 && html("p", { class: "error" }, "It is served on the shares below, and gets the rest back when there is room.");

/** Returns the overview's rows for the requests that have lost shares. `row` makes one. */
export function missingShareRows({ missing_shares = 0, missing_share_requests: named = [] }, row) {
  const rows = named.map((id) => row("share lost", "error", chooser("request", id)));
  const unnamed = missing_shares - named.length;
  return unnamed ? [...rows, row("share lost", "error", `${number(unnamed)} more`)] : rows;
}
