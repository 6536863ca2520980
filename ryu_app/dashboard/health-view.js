// What the dashboard says of probes, of functions that are down, and of the requests that skip one.

import { html } from "./dom.js";
import { clip, number, rate, some } from "./format.js";
import { graceNote } from "./grace-view.js";
import { mayChange } from "./role.js";
import { walksOf } from "./share-view.js";
import { usage, useOf } from "./usage.js";
import { chooser, muted, section, tag } from "./widgets.js";

const TONES = { up: "good", down: "error", starting: "wait" };

/** Returns the functions that are down on a server that is up. */
const deadFunctions = (node) => (node.up && node.instances?.filter(({ health }) => health === "down")) || [];

const drainedFunctions = (node) => node.instances?.filter(({ drained }) => drained) ?? [];

/** Returns a server's label for those functions, or else for those that are drained. */
export function deadFunctionsLabel(node) {
  const dead = deadFunctions(node);
  const [out, word] = dead.length ? [dead, "down"] : [drainedFunctions(node), "drained"];
  return out.length > 0 && `${out.length === 1 ? clip(out[0].function, 16) : `${out.length} functions`} ${word}`;
}

/** Returns why a part is down, where its ports do not say so. */
export function whyDown(name, { silent = [], held_down = [], on_demand = [] }) {
  const failure = on_demand.find((each) => each.name === name)?.reason;
  if (failure) return muted(` · ${failure}`);
  const held = held_down.find((part) => part.name === name);
  if (held) return muted(` · it has flapped, and is held down for ${Math.ceil(held.seconds)} s more`);
  return silent.includes(name) && muted(" · it has stopped passing probes");
}

/** Returns the overview's rows for the functions that are down, drained or starting, and for those who skip one. `row` makes one. */
export function functionRows(network, status, row) {
  const { skipping = 0, skipping_requests: named = [] } = status;
  const dead = network.ofKind("server").flatMap((node) =>
    deadFunctions(node).map((each) =>
      row("down", "error", muted("function "), each.function, " on ", chooser("node", node.id), whyDown(each.name, status)),
    ),
  );
  const drained = network.ofKind("server").flatMap((node) =>
    drainedFunctions(node).map((each) =>
      row("drained", "wait", muted("function "), each.function, " on ", chooser("node", node.id), graceNote("function", each.name, status)),
    ),
  );
  const skips = named.map(({ id, skipped }) => row("fails open", "wait", chooser("request", id), ` skips ${some(skipped)}`));
  const more = skipping > named.length ? [row("fails open", "wait", `${number(skipping - named.length)} more`)] : [];
  const starting = network.ofKind("server").flatMap((node) =>
    (node.instances ?? [])
      .filter(({ health }) => health === "starting")
      .map((each) => row("starting", "wait", muted("function "), each.function, " on ", chooser("node", node.id))),
  );
  return [...dead, ...drained, ...starting, ...skips, ...more];
}

/** Returns the overview's note on the functions that no probe has passed. */
export const uncheckedNote = ({ unchecked = [], switches }) =>
  switches.length > 0 &&
  unchecked.length > 0 &&
  html("p", { class: "muted" }, `Unchecked, since no probe has passed them: ${some(unchecked)}.`);

/** Returns the section with a link's or node's cabling problems, and a switch's warnings. */
export function troubleSection({ type, id }, { cabling = [], switches }) {
  const warnings = (type === "node" && switches.find(({ name }) => name === id)?.warnings) || [];
  const found = [...cabling.filter((each) => each[type] === id), ...warnings];
  return found.length > 0 && section("Problems", found.map(({ message }) => html("p", { class: "error" }, message)));
}

/** Returns the name under which a server's view offers to drain one of its functions. */
export const instanceOffer = ({ name }) => `drain ${name}`;

function functionUse({ name }) {
  const used = useOf("functions", name);
  const { reserved, borrowed } = usage.functions.get(name) ?? {};
  const words = [reserved !== undefined && `reserved ${rate(reserved)}`, borrowed && `on loan ${rate(borrowed)}`, `used ${used}`];
  return used && html("div", { class: "muted" }, words.filter(Boolean).join(" · "));
}

/** Returns the section that lists a server's functions with their health and use. Each can be drained by itself. */
export function functionSection(server, status) {
  if (!server.instances?.some(({ health }) => health)) return null;
  const rows = server.instances.map((each) => {
    const verb = each.drained ? "Stop draining" : "Drain";
    const attributes = { type: "button", class: "link", "data-act": instanceOffer(each), "aria-label": `${verb} ${each.name}` };
    const out = each.drained ? "drained" : server.drained && "out of use";
    const state = [tag(each.health, TONES[each.health]), " ", each.function, each.on_demand && muted(" · on demand"), out && [" ", tag(out, "wait")]];
    const why = [each.health === "down" && whyDown(each.name, status), graceNote("function", each.name, status)];
    return html("li", {}, state, why, mayChange("function") && [muted(" · "), html("button", attributes, verb)], functionUse(each));
  });
  return section({ title: "Functions", id: "function-health" }, html("ul", {}, rows));
}

/** Returns the tag of a request that skips a function. */
export function skippingTag(state) {
  const skipped = [...new Set(walksOf(state).flatMap((walk) => walk.skipped ?? []))];
  return skipped.length > 0 && tag(`skips ${clip(some(skipped, 2))}`, "wait");
}
