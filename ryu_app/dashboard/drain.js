// Draining a part, giving it back, and rebalancing: what that would do to each request, and what it did.

import { Answers } from "./answers.js";
import { get, send } from "./api.js";
import { confirm, notify } from "./dialogs.js";
import { byId } from "./dom.js";
import { count } from "./format.js";
import { listing, message } from "./widgets.js";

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

const form = byId("confirm-dialog").querySelector("form");
const grace = byId("confirm-grace").querySelector("input");
const answers = new Answers(form, byId("confirm-text"), () => (byId("confirm-yes").disabled = true));

/** Returns the rows of EFFECTS that occur, each with its requests. An effect that has no words yet counts as a loss. */
function grouped(effects) {
  const groups = Map.groupBy(effects, ({ effect }) => effect);
  const unknown = [...groups.keys()].filter((name) => !EFFECTS.some(([known]) => known === name));
  return [...unknown.map((name) => [name, "wait", name, name]), ...EFFECTS]
    .filter(([name]) => groups.has(name))
    .map(([name, tone, would, did]) => ({ tone, would, did, ids: groups.get(name).map(({ id }) => id) }));
}

const anyLoss = (effects) => grouped(effects).some(({ tone }) => tone);

/** Returns the requests whose effects are not those that were foreseen. */
function differing(effects, foreseen) {
  const keys = (some) => new Map(some.map(({ id, effect }) => [`${effect} ${id}`, id]));
  const onlyIn = (one, other) => [...one].filter(([key]) => !other.has(key)).map(([, id]) => id);
  const [now, then] = [keys(effects), keys(foreseen)];
  return [...new Set([...onlyIn(now, then), ...onlyIn(then, now)])];
}

/** Returns a line for each effect, in a `tense` of "would" or "did". */
function describe(effects, tense, foreseen = effects) {
  const surprises = differing(effects, foreseen);
  const nobody = tense === "would" ? "Nobody would lose anything." : "Nobody lost anything.";
  return [
    listing("wait", `The network has changed, so this differs from the first preview for ${count(surprises.length, "request")}`, surprises),
    !anyLoss(effects) && message(surprises.length ? "plain" : "good", nobody),
    grouped(effects).map((group) => listing(group.tone, `${count(group.ids.length, "request")} ${group[tense]}`, group.ids)),
  ];
}

/**
 * Shows what a call would do, and makes it if the user agrees. That is possible only while the preview is of the grace
 * that is typed. `call` takes a query, and resolves to the effects. Resolves to those and the `foreseen` ones, or to null.
 */
async function agree({ title, verb, call, nothing, takesGrace = true, asks = () => true }) {
  const query = (seconds, dryRun) => new URLSearchParams({ ...(seconds && { grace: seconds }), ...(dryRun && { dry_run: true }) });
  let seconds = "";
  let foreseen = await call(query(seconds, true));
  const present = (effects, again) => {
    if (!again || !foreseen) foreseen = effects;
    byId("confirm-yes").disabled = false;
    return nothing && !effects.length ? message("plain", nothing) : describe(effects, "would", foreseen);
  };
  const prepare = () => {
    byId("confirm-grace").hidden = !takesGrace;
    grace.value = "";
    form.oninput = () => {
      [seconds, foreseen] = [grace.value.trim(), null];
      answers.ask(() => call(query(seconds, true)), present);
    };
    answers.adopt(foreseen, () => call(query(seconds, true)), present);
  };
  if (asks(foreseen)) {
    const agreed = await confirm(title, null, verb, prepare);
    answers.reset();
    if (!agreed) return null;
  }
  return { effects: await call(query(seconds, false)), foreseen };
}

/** Says what was `done`, and how many it leaves displaced from before. */
async function report(done, outcome) {
  if (!outcome) return;
  const { effects, foreseen } = outcome;
  const { displaced = 0 } = await get("status").catch(() => ({}));
  const left = displaced - effects.filter(({ effect }) => effect === "displaced").length;
  const remain = left > 0 && message("wait", `${count(left, "request remains", "requests remain")} displaced; Standby says why.`);
  if (effects.length || foreseen.length) confirm(done, [describe(effects, "did", foreseen), remain]);
  else notify([message(remain ? "plain" : "good", `${done}. No request's service changed.`), remain]);
}

/** Drains a part, or gives it back. That asks first only if someone would lose by it. */
export async function drain({ type, kind, id, drained }) {
  const call = async (query) => (await send(drained ? "DELETE" : "PUT", `drains/${type}s/${encodeURIComponent(id)}?${query}`)).answer.effects;
  if (!drained) return report(`Drained ${id}`, await agree({ title: `Drain ${kind} ${id}?`, verb: "Drain", call }));
  const title = `Stop draining ${kind} ${id}?`;
  return report(`${id} is no longer drained`, await agree({ title, verb: "Stop draining", call, takesGrace: false, asks: anyLoss }));
}

/** Moves the requests that would gain by another walk, if the user agrees. */
export async function rebalance() {
  const call = async (query) => (await send("POST", `rebalance?${query}`)).answer.effects;
  const nothing = "No request would gain by another walk.";
  return report("Rebalanced", await agree({ title: "Rebalance?", verb: "Rebalance", call, nothing }));
}

grace.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault()); // it would press Cancel
