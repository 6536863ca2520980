// What the details panel shows while nothing is chosen: what is wrong, the fullest parts, and the guarantee.

import { unprotectedRows } from "./backup-view.js";
import { html } from "./dom.js";
import { count, number, some } from "./format.js";
import { functionRows, uncheckedNote, whyDown } from "./health-view.js";
import { outage } from "./network.js";
import { showsPrices } from "./prices.js";
import { isTenant, quotas } from "./role.js";
import { missingTapRows } from "./tap-view.js";
import { chooser, fullest, joined, muted, section, tag, usageRow } from "./widgets.js";

const MOST_TROUBLES = 50;

const plain = (text) => html("p", { class: "muted" }, text);

function busiest(network) {
  const rows = fullest(network.parts.filter((part) => part.load), 6).map(usageRow);
  return section("Fullest", rows.length ? html("ul", {}, rows) : plain("Nothing carries any load."));
}

/** Returns what switches lack, each note once with the switches that have it. */
function notes(switches) {
  const texts = new Set(switches.flatMap((each) => each.notes ?? []));
  const having = (text) => switches.filter((each) => each.notes?.includes(text)).map(({ name }) => name);
  return [...texts].slice(0, MOST_TROUBLES).map((text) => plain(`Note on ${some(having(text))}: ${text}`));
}

function health(network, status) {
  const { displaced, displaced_requests, switches, cabling = [], standby_links = [] } = status;
  const unnamed = displaced - displaced_requests.length;
  const row = (label, tone, ...text) => html("li", {}, tag(label, tone), " ", text);
  const rows = [
    ...network.parts
      .filter(outage)
      .map((part) => {
        const name = [muted(part.kind, " "), chooser(part.type, part.id)];
        return row(outage(part), part.up ? "wait" : "error", name, !part.up && whyDown(part.id, status));
      }),
    ...functionRows(network, status, row),
    ...displaced_requests.map(({ id, cause }) =>
      row("displaced", "error", chooser("request", id), cause && `: ${cause.message}`),
    ),
    ...(unnamed ? [row("displaced", "error", `${number(unnamed)} more, at the front of standby`)] : []),
    ...unprotectedRows(status, row),
    ...missingTapRows(status, row),
    ...switches
      .filter(({ connected, in_step, problem }) => !(status.role === "follower" ? connected : in_step) || problem)
      .map(({ name, connected, in_step, problem }) => {
        const label = in_step || (connected && status.role === "follower") ? "switch" : connected ? "not in step" : "not connected";
        return row(label, "error", chooser("node", name), problem && `: ${problem}`);
      }),
    ...switches.flatMap(({ name, warnings = [] }) =>
      warnings.map(({ message }) => row("warning", "error", chooser("node", name), `: ${message}`)),
    ),
    ...cabling.map(({ message }) => row("cabling", "error", message)),
  ];
  const more = rows.length > MOST_TROUBLES && plain(`and ${number(rows.length - MOST_TROUBLES)} more`);
  return section(
    "Health",
    rows.length ? [html("ul", {}, rows.slice(0, MOST_TROUBLES)), more] : html("p", {}, "Every link and node is up."),
    uncheckedNote(status),
    standby_links.length > 0 && plain(`Idle legs of bonds: ${some(standby_links)}.`),
    notes(switches),
    !switches.length && plain("This controller runs without switches: it decides, and installs no rules."),
  );
}

function unmatchedFrames({ unmatched }) {
  if (!unmatched.length) return null;
  const rows = unmatched.slice(0, 6).map(({ switch: name, port, port_name, attached, packets, dropped }) => {
    const place = muted(" at ", chooser("node", name), ` port ${port_name ?? port}, ${dropped ? "dropped" : "handed over"}`);
    return html("li", {}, `${number(packets)} from ${some(attached)}`, place);
  });
  return section("Unmatched frames", html("ul", {}, rows));
}

function guarantee({ conditions_hold, broken_conditions, phi, down, drained }) {
  const scope = down.length + drained.length ? " without what is down or drained" : "";
  const promise = `at least 1/${number(3 * phi)} of the optimum`;
  if (conditions_hold) {
    return section("Guarantee", html("p", {}, `The theorem's conditions hold, so the benefit is ${promise}${scope}.`));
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
  sections: [
    health(network, status),
    busiest(network),
    isTenant() ? quotas() : [showsPrices(status) && guarantee(status), unmatchedFrames(status)],
  ],
});
