// What the controller answered to a form or a button, in the page's words. Green is only for what lacks nothing.

import { html } from "./dom.js";
import { number, sentence, traffic } from "./format.js";
import { showsPrices } from "./prices.js";
import { itineraries } from "./share-view.js";
import { chooser, listing, message } from "./widgets.js";

/** Returns a refusal's text. The API's own would speak of its methods and headers. */
function refusalText({ status, field, requests, reason, message: detail }) {
  if (status === 412) return "Someone else has changed this request since you opened it, so nothing was done. Look at it again.";
  if (status !== 409) return detail;
  if (reason) return sentence(detail.replace(/^request:/, "it"));
  if (field === "id") return `id: ${requests[0]} is active with other terms; choose another id, or open that request and press Change`;
  return detail;
}

/** Returns why a call failed, with a way to the request that it clashes with. `subject` says which call it was. */
export function refusal(error, subject) {
  const clash = error.requests?.length === 1 && !document.querySelector("dialog[open]");
  return message("error", subject && `${subject}: `, refusalText(error), clash && [". See ", chooser("request", error.requests[0]), "."]);
}

/** Returns the warnings of a request's state. */
export const warnings = ({ warnings: lines = [] }) => lines.map((line) => message("wait", html("b", {}, "Warning: "), line));

/** Returns who got in from standby by a change. */
export const promoted = ({ accepted = [] }) => listing("good", "Accepted from standby", accepted);

/** Returns what a served request goes without, as sentences. */
function shortfalls({ realization, missing_taps, missing_shares, unprotected }) {
  return [
    realization.skipped && `It skips ${realization.skipped.join(", ")}.`,
    missing_taps && `No copy goes to ${missing_taps.join(", ")}.`,
    missing_shares && `It lacks ${number(missing_shares)} of its shares.`,
    unprotected && `It has no detour round ${unprotected.links.join(", ")}.`,
  ].filter(Boolean);
}

/** Returns a decision and its warnings. `served` and `waiting` start the sentence, as in "It would be served". */
export function decision(state, served, waiting) {
  const matches = `It matches ${traffic(state.match)}.`;
  if (!state.realization) {
    const loan = state.borrowed ? " Meanwhile it has a loan." : "";
    return [message("wait", `${waiting}. ${sentence(state.reason.message)}${loan} ${matches}`), warnings(state)];
  }
  const price = showsPrices(state) ? `, at price ${number(state.price)} against benefit ${number(state.benefit)}` : "";
  const lacks = shortfalls(state);
  const text = [`${served}${price}: ${itineraries(state)}.`, ...lacks, matches].join(" ");
  return [message(lacks.length || state.warnings?.length ? "wait" : "good", text), warnings(state)];
}
