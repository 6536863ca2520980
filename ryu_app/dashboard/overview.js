// What the details panel shows while nothing is chosen: what is wrong, the fullest parts, and the guarantee.

import { unprotectedRows } from "./backup-view.js";
import { html } from "./dom.js";
import { rebalance } from "./drain.js";
import { count, number, rate, some } from "./format.js";
import { graceNote, graceRows } from "./grace-view.js";
import { functionRows, uncheckedNote, whyDown } from "./health-view.js";
import { fullest, fullness, loadRow } from "./load-view.js";
import { outage } from "./network.js";
import { showsPrices } from "./prices.js";
import { isTenant, quotas } from "./role.js";
import { missingShareRows } from "./share-view.js";
import { missingTapRows } from "./tap-view.js";
import { usage, usedText } from "./usage.js";
import { chooser, folded, joined, message, muted, section, tag } from "./widgets.js";

const MOST_TROUBLES = 50;
const MOST_RANKED = 6;

const plain = (text) => message("muted", text);

function fullestParts(network) {
  const rows = fullest(network.parts.filter(fullness), MOST_RANKED).map(loadRow);
  return section({ title: "Fullest", id: "fullest" }, rows.length ? html("ul", {}, rows) : plain("Nothing carries any load."));
}

function busiestRequests() {
  const sending = [...usage.requests.values()].filter(({ used, dropped }) => used || dropped).slice(0, MOST_RANKED);
  const allowance = ({ reserved, borrowed }) => (borrowed ? `${rate(borrowed)} on loan` : `${rate(reserved)} reserved`);
  const rows = sending.map((row) => html("li", {}, chooser("request", row.id), `: ${usedText(row)}`, muted(` · ${allowance(row)}`)));
  const gap = usage.unmeasured && plain(`Not measured: ${usage.unmeasured.message}`);
  return (gap || rows.length > 0) && section({ title: "Busiest requests", id: "busiest" }, html("ul", {}, rows), gap);
}

/** Returns what switches lack, each note once with the switches that have it. */
function notes(switches) {
  const texts = new Set(switches.flatMap((each) => each.notes ?? []));
  const having = (text) => switches.filter((each) => each.notes?.includes(text)).map(({ name }) => name);
  return [...texts].slice(0, MOST_TROUBLES).map((text) => plain(`Note on ${some(having(text))}: ${text}`));
}

/** Returns why a displaced request waits now, without what displaced it: that may have been mended since. */
const presentReason = ({ reason, cause }) => reason.message.replace(`displaced because ${cause?.message}, and now `, "");

function health(network, status, waiting) {
  const { displaced, switches, cabling = [], standby_links = [] } = status;
  const lost = waiting.filter((state) => state.displaced).slice(0, displaced);
  const unnamed = displaced - lost.length;
  const row = (label, tone, ...text) => html("li", {}, tag(label, tone), " ", text);
  const rows = [
    ...network.parts
      .filter(({ up, drained }) => !up || drained)
      .map((part) => {
        const name = [muted(part.kind, " "), chooser(part.type, part.id)];
        return row(outage(part), part.up ? "wait" : "error", name, part.up ? graceNote(part.type, part.id, status) : whyDown(part.id, status));
      }),
    ...functionRows(network, status, row),
    ...[...Map.groupBy(lost, presentReason)].map(([why, states]) =>
      row("displaced", "error", joined(states.map(({ id }) => chooser("request", id)), ", "), `: ${why}`),
    ),
    ...(unnamed ? [row("displaced", "error", `${number(unnamed)} more, at the front of standby`)] : []),
    ...missingShareRows(status, row),
    ...graceRows(status, row),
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
  return section(
    "Health",
    rows.length ? folded(rows, MOST_TROUBLES) : html("p", {}, "Every link and node is up."),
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

/** `waiting` has the states at the front of standby, where the displaced are, with why they wait now. */
export const overview = (network, status, waiting) => ({
  title: "Overview",
  tags: [muted("Choose a request, node or link to see it here.")],
  sections: [
    health(network, status, waiting),
    fullestParts(network),
    busiestRequests(),
    isTenant() ? quotas() : [showsPrices(status) && guarantee(status), unmatchedFrames(status)],
  ],
  action: status.accepted > 0 && { label: "Rebalance", run: rebalance },
});
