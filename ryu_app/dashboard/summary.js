// The page's header (what is out of use, then the totals), and the size of the network.

import { byId, fill, html } from "./dom.js";
import { clip, count, number, percent, some } from "./format.js";
import { showsPrices } from "./prices.js";

/** Returns the name of one part, or else how many there are. */
const named = (names) => (names.length === 1 ? clip(names[0], 16) : number(names.length));

export function showSummary(status) {
  const { down, drained, displaced, benefit, upper_bound, ratio, accepted, standby, policy, switches } = status;
  const { tenant, lend, borrowers, borrowed_benefit, ratio_with_loans } = status;
  for (const id of ["loans-key", "borrow-field"]) byId(id).hidden = !lend;
  const labelKey = `${lend ? "+on loan" : ""}${switches.length ? " (used)" : ""}`;
  fill(byId("label-key"), labelKey && !tenant && `Labels: reserved${labelKey}`);
  const prices = showsPrices(status);
  byId("prices-field").hidden = status.priced;
  byId("benefit").hidden = !prices;
  const impaired = down.length + drained.length + displaced > 0; // the bound falls with the benefit, so hide the ratio
  const follows = status.role === "follower"; // only the leader looks at the switches' tables
  const ready = switches.filter(({ connected, in_step }) => (follows ? connected : in_step)).length;
  const [readyName, readyHint] = follows
    ? ["Switches connected", "Connected, for a takeover"]
    : ["Switches ready", "Connected and in step"];
  const readiness = ready < switches.length ? "alarm" : "";
  const cabling = (status.cabling ?? []).map(({ message }) => message);
  const warned = switches.flatMap(({ name, warnings = [] }) => warnings.map(({ message }) => `${name}: ${message}`));
  const figure = (name, value, hint, tone = "") =>
    html("div", { title: hint }, html("dt", {}, name), html("dd", { class: tone }, value));
  const worth = [
    figure("Benefit", number(benefit), "The sum of the accepted requests' benefits"),
    lend && figure("On loan", number(borrowed_benefit), `The benefit of ${count(borrowers, "loan")} to those on standby`),
    !tenant && figure("Upper bound", number(upper_bound), "No allocation of the active requests earns more than this"),
    !(tenant || impaired) &&
      figure("Of the bound", upper_bound ? percent(ratio) : "–", "The benefit is at least this share of the optimum"),
    lend &&
      !(tenant || impaired) &&
      figure("With loans", upper_bound ? percent(ratio_with_loans) : "–", "The same share, with the benefit on loan"),
  ];
  fill(
    byId("summary"),
    down.length > 0 && figure("Down", named(down), `Failed: ${some(down, 20)}`, "alarm"),
    drained.length > 0 && figure("Drained", named(drained), `Taken out of use: ${some(drained, 20)}`, "caution"),
    displaced > 0 && figure("Displaced", number(displaced), "Requests that lost service, and wait", "alarm"),
    cabling.length > 0 && figure("Cabling", number(cabling.length), some(cabling, 3), "alarm"),
    warned.length > 0 && figure("Warnings", number(warned.length), some(warned, 3), "alarm"),
    status.skipping > 0 && figure("Failing open", number(status.skipping), "Requests that skip a function", "caution"),
    ...(prices ? worth : [lend && figure("Loans", number(borrowers), "Requests on standby that ride idle capacity")]),
    figure("Accepted", number(accepted), "Requests being served"),
    figure("Standby", number(standby), "Requests that wait"),
    status.policy_error
      ? figure("Policy failed", clip(policy, 24), status.policy_error, "alarm")
      : prices && figure("Policy", clip(policy, 24), "The rule that admits requests"),
    (follows || Boolean(status.epoch)) &&
      figure("Role", status.role, "Of the controllers that share a database, one leads", follows ? "caution" : ""),
    switches.length
      ? figure(readyName, `${ready} of ${switches.length}`, readyHint, readiness)
      : figure("Mode", "decisions only", "The controller runs without switches, and installs no rules"),
  );
}

export function showSize(network) {
  const of = (kind, plural) => count(network.ofKind(kind).length, kind, plural);
  const sizes = [of("switch", "switches"), of("host"), of("server"), count(network.link.size, "link")];
  byId("network-size").textContent = sizes.join(" · ");
}
