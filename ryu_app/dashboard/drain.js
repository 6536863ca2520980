// Draining a part, giving it back, and rebalancing: what that would do to each request, and what it did.

import { send } from "./api.js";
import { confirm } from "./dialogs.js";
import { html } from "./dom.js";
import { count } from "./format.js";

const MOST_UNFOLDED = 20; // a longer list is folded, so that it pushes no other effect out of sight

// Each effect, the gravest first: its tone if it is a loss, what would happen, and what happened.
const EFFECTS = [
  ["displaced", "error", "would lose service", "lost service"],
  ["recalled", "error", "would lose a loan", "lost a loan"],
  ["share_lost", "error", "would lose a share", "lost a share"],
  ["disconnected", "error", "would lose open connections, at a stateful function", "lost open connections, at a stateful function"],
  ["skips", "wait", "would skip a function", "skipping a function"],
  ["unprotected", "wait", "would be left without full protection", "left without full protection"],
  ["untapped", "wait", "would be left with a tap missing", "left with a tap missing"],
  ["tapped", "", "would get a missing tap back", "got a missing tap back"],
  ["protected", "", "would get new detours", "got new detours"],
  ["unskipped", "", "would get a skipped function back", "got a skipped function back"],
  ["share_restored", "", "would get a lost share back", "got a lost share back"],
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

/** Drains a part or gives it back. Resolves to a passing message, unless a dialog has said it all. */
export async function drain({ type, kind, id, drained }) {
  const [method, verb] = drained ? ["DELETE", "Stop draining"] : ["PUT", "Drain"];
  const call = async (query) => (await send(method, `drains/${type}s/${encodeURIComponent(id)}${query}`)).answer.effects;
  const foreseen = await call("?dry_run=true");
  const asks = !drained || anyLoss(foreseen);
  if (asks && !(await confirm(`${verb} ${kind} ${id}?`, describe(foreseen, true), verb))) return null;
  const effects = await call("");
  const done = drained ? `${id} is no longer drained` : `Drained ${id}`;
  if (!effects.length) return `${done}. No request's service changed.`;
  confirm(done, describe(effects, false));
  return null;
}

/** Moves the requests that would gain by another walk, if the user agrees. Resolves as `drain` does. */
export async function rebalance() {
  const foreseen = (await send("POST", "rebalance?dry_run=true")).answer;
  if (!foreseen.moved.length) return "No request would gain by another walk.";
  if (!(await confirm("Rebalance?", describe(foreseen.effects, true), "Rebalance"))) return null;
  confirm("Rebalanced", describe((await send("POST", "rebalance")).answer.effects, false));
  return null;
}
