// Draining a part, giving it back, and rebalancing: what that would do to each request, and what it did.

import { send } from "./api.js";
import { confirm } from "./dialogs.js";
import { byId, fill, html } from "./dom.js";
import { count } from "./format.js";
import { throttled } from "./throttle.js";

const MOST_UNFOLDED = 20; // a longer list is folded, so that it pushes no other effect out of sight

// Each effect, the gravest first: its tone if it is a loss, what would happen, and what happened.
const EFFECTS = [
  ["displaced", "error", "would lose service", "lost service"],
  ["recalled", "error", "would lose a loan", "lost a loan"],
  ["share_lost", "error", "would lose a share", "lost a share"],
  ["disconnected", "error", "would lose open connections, at a stateful function", "lost open connections, at a stateful function"],
  ["stays", "wait", "would stay until the grace ends, since no new walk fits beside the old", "staying until the grace ends, since no new walk fits beside the old"],
  ["skips", "wait", "would skip a function", "skipping a function"],
  ["unprotected", "wait", "would be left without full protection", "left without full protection"],
  ["untapped", "wait", "would be left with a tap missing", "left with a tap missing"],
  ["tapped", "", "would get a missing tap back", "got a missing tap back"],
  ["protected", "", "would get new detours", "got new detours"],
  ["unskipped", "", "would get a skipped function back", "got a skipped function back"],
  ["share_restored", "", "would get a lost share back", "got a lost share back"],
  ["closing", "", "would keep open connections on the old walk", "kept open connections on the old walk"],
  ["moved", "", "would be served on a new walk", "served on a new walk"],
  ["accepted", "", "would be accepted from standby", "accepted from standby"],
];

const anyLoss = (effects) => EFFECTS.some(([name, tone]) => tone && effects.some(({ effect }) => effect === name));

function describe(effects, dryRun) {
  const lines = EFFECTS.map(([name, tone, would, did]) => {
    const ids = effects.filter(({ effect }) => effect === name).map(({ id }) => id);
    const words = `${count(ids.length, "request")} ${dryRun ? would : did}`;
    if (ids.length > MOST_UNFOLDED) return html("details", { class: tone }, html("summary", {}, words), ids.join(", "));
    return ids.length > 0 && html("p", { class: tone }, `${words}: ${ids.join(", ")}.`);
  });
  const nobody = dryRun ? "Nobody would lose anything." : "Nobody lost anything.";
  return [!anyLoss(effects) && html("p", { class: "good" }, nobody), lines];
}

/**
 * Shows what a call would do, again for each grace that the user enters, and makes it if the user agrees.
 * `call` takes a query. Resolves to the effects, or to null.
 */
async function withGrace(title, verb, call, words = describe) {
  const field = byId("confirm-grace");
  const input = field.querySelector("input");
  const query = () => `?grace=${encodeURIComponent(input.value || 0)}`;
  const foresee = async () => words(await call(`${query()}&dry_run=true`), true);
  input.value = "";
  const first = await foresee();
  const again = throttled(async () => {
    const content = await foresee().catch((error) => html("p", { class: "error" }, error.message));
    if (!field.hidden) fill(byId("confirm-text"), content);
  });
  input.oninput = again;
  input.onkeydown = (event) => event.key !== "Enter"; // it would choose the first button, which cancels
  field.hidden = false;
  const agreed = await confirm(title, first, verb);
  field.hidden = true;
  return agreed ? call(query()) : null;
}

async function giveBack(title, call) {
  const foreseen = await call("?dry_run=true");
  return !anyLoss(foreseen) || (await confirm(title, describe(foreseen, true), "Stop draining")) ? call("") : null;
}

function report(done, effects) {
  if (!effects) return null;
  if (!effects.length) return `${done}. No request's service changed.`;
  confirm(done, describe(effects, false));
  return null;
}

/** Drains a part or gives it back. Resolves to a passing message, unless a dialog has said it all. */
export async function drain({ type, kind, id, drained }) {
  const path = `drains/${type}s/${encodeURIComponent(id)}`;
  const call = async (query) => (await send(drained ? "DELETE" : "PUT", path + query)).answer.effects;
  if (drained) return report(`${id} is no longer drained`, await giveBack(`Stop draining ${kind} ${id}?`, call));
  return report(`Drained ${id}`, await withGrace(`Drain ${kind} ${id}?`, "Drain", call));
}

/** Moves the requests that would gain by another walk, if the user agrees. Resolves as `drain` does. */
export async function rebalance() {
  const call = async (query) => (await send("POST", `rebalance${query}`)).answer.effects;
  const words = (effects) => (effects.length ? describe(effects, true) : html("p", {}, "No request would gain by another walk."));
  return report("Rebalanced", await withGrace("Rebalance?", "Rebalance", call, words));
}
