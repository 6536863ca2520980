// What the details panel shows while nothing is chosen: the fullest parts, what is wrong, and the guarantee.

import { html } from "./dom.js";
import { count, number } from "./format.js";
import { outage } from "./network.js";
import { chooser, fullest, joined, muted, section, tag, usageRow } from "./widgets.js";

const MOST_TROUBLES = 50;

const plain = (text) => html("p", { class: "muted" }, text);

function busiest(network) {
  const rows = fullest(network.parts.filter((part) => part.load), 6).map(usageRow);
  return section("Fullest", rows.length ? html("ul", {}, rows) : plain("Nothing carries any load."));
}

function health(network, { switches, cabling }) {
  const row = (label, tone, ...text) => html("li", {}, tag(label, tone), " ", text);
  const rows = [
    ...network.parts
      .filter(outage)
      .map((part) => row(outage(part), part.up ? "wait" : "error", muted(part.kind, " "), chooser(part.type, part.id))),
    ...switches
      .filter(({ in_step }) => !in_step)
      .map(({ name, connected, problem }) =>
        row(connected ? "not in step" : "not connected", "error", chooser("node", name), problem && `: ${problem}`),
      ),
    ...cabling.map(({ message }) => row("cabling", "error", message)),
  ];
  const more = rows.length > MOST_TROUBLES && plain(`and ${number(rows.length - MOST_TROUBLES)} more`);
  return section(
    "Health",
    rows.length ? [html("ul", {}, rows.slice(0, MOST_TROUBLES)), more] : html("p", {}, "Every link and node is up."),
    !switches.length && plain("This controller runs without switches: it decides, and installs no rules."),
  );
}

function guarantee({ conditions_hold, broken_conditions, phi }) {
  const promise = `at least 1/${number(3 * phi)} of the optimum`;
  if (conditions_hold) {
    return section("Guarantee", html("p", {}, `The theorem's conditions hold, so the benefit is ${promise}.`));
  }
  const rows = broken_conditions.map(({ requires, count: many, requests }) => {
    const ids = joined(requests.slice(0, 3).map((id) => chooser("request", id)), ", ");
    const who = many > 0 && muted(` Broken by ${count(many, "request")}: `, ids, many > 3 && ", …");
    return html("li", {}, `Not met: ${requires}.`, who);
  });
  return section("Guarantee", plain(`The theorem's promise of ${promise} does not apply now.`), html("ul", {}, rows));
}

export const overview = (network, status) => ({
  title: "Overview",
  tags: [muted("Choose a request, node or link to see it here.")],
  sections: [busiest(network), health(network, status), guarantee(status)],
});
