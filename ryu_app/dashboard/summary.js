// The totals in the page's header, and the size of the network.

import { byId, fill, html } from "./dom.js";
import { count, number, percent } from "./format.js";

export function showSummary({ benefit, upper_bound, ratio, accepted, standby, policy, switches }) {
  const ready = switches.filter(({ in_step }) => in_step).length;
  const figure = (name, value, hint, warning = false) =>
    html("div", { title: hint }, html("dt", {}, name), html("dd", { class: warning ? "warning" : "" }, value));
  fill(
    byId("summary"),
    figure("Benefit", number(benefit), "The sum of the accepted requests' benefits"),
    figure("Upper bound", number(upper_bound), "No allocation of the active requests earns more than this"),
    figure("Of the bound", upper_bound ? percent(ratio) : "–", "The benefit is at least this share of the optimum"),
    figure("Accepted", number(accepted), "Requests being served"),
    figure("Standby", number(standby), "Requests that wait"),
    figure("Policy", policy, "The rule that admits requests"),
    switches.length
      ? figure("Switches ready", `${ready} of ${switches.length}`, "Connected and in step", ready < switches.length)
      : figure("Mode", "decisions only", "The controller runs without switches, and installs no rules"),
  );
}

export function showSize(network) {
  const of = (kind, plural) => count(network.ofKind(kind).length, kind, plural);
  const sizes = [of("switch", "switches"), of("host"), of("server"), count(network.link.size, "link")];
  byId("network-size").textContent = sizes.join(" · ");
}
