// What the details panel shows of a request, or of a quote.

import { requestPath, send } from "./api.js";
import { backupSection, protectionTag } from "./backup-view.js";
import { change, renew } from "./change.js";
import { confirm } from "./dialogs.js";
import { html } from "./dom.js";
import { count, duration, itinerary, moment, number, rate, sentence, some, traffic, visits } from "./format.js";
import { graceSection, graceTag } from "./grace-view.js";
import { skippingTag } from "./health-view.js";
import { showsPrices } from "./prices.js";
import { lostSharesNote, splitTag, walksOf } from "./share-view.js";
import { missingTapTag, tapSection } from "./tap-view.js";
import { chooser, facts, joined, muted, section, tag } from "./widgets.js";

/** Returns the switches that a segment crosses, and those of its links that their ends do not already name. */
function landmarks({ nodes, links }) {
  return links.flatMap((id, hop) => {
    const [tail, head] = [nodes[hop], nodes[hop + 1]];
    const named = id !== `${tail}-${head}` && id !== `${head}-${tail}`;
    return [...(named ? [chooser("link", id)] : []), ...(hop < links.length - 1 ? [chooser("node", head)] : [])];
  });
}

function stages({ stops, segments }, title = "Stages") {
  if (!segments.length) return section("Action", html("p", {}, "It drops what it matches, between any of its hosts."));
  const rows = segments.map((segment, index) => {
    const { node, function: action, demand } = stops[index + 1];
    const goal = [action ? [html("b", {}, action), " on "] : "to ", chooser("node", node)];
    const marks = joined(landmarks(segment), ", ");
    const way = segment.links.length ? [rate(segment.demand), marks.length > 0 && [" via ", marks]] : "same server";
    const load = action && demand !== segment.demand && ` · load ${rate(demand)}`;
    const text = html("span", {}, goal, muted(" · ", way, load));
    return html("li", {}, html("span", { class: "number" }, index + 1), text);
  });
  return section(title, html("ol", { class: "stages" }, rows));
}

function served(state) {
  if (!state.shares) return stages(state.realization);
  const each = walksOf(state).map((walk, index) => [stages(walk, `Share ${index + 1}`), tapSection(walk, `taps-${index + 1}`)]);
  return html("section", { id: "shares" }, lostSharesNote(state), each);
}

function waiting({ reason, displaced, former, borrowed, recalled, dropping }) {
  const walk = former ? ` (${itinerary(former)})` : "";
  const lost = displaced && html("p", {}, `It lost its realization${walk}, and so waits at the front.`);
  const loan = borrowed
    ? html("p", { class: "loan" }, "Meanwhile it rides idle capacity, until an accepted request needs that.")
    : (recalled || dropping) && html("p", {}, `${recalled ? "Its loan was recalled, so" : "Meanwhile"} its packets are dropped.`);
  return section("Why it waits", html("p", { class: "wait" }, sentence(reason.message)), lost, loan);
}

/** Lets a list of ports wrap after its commas, and so not inside a number. */
const breakable = (text) => text.split(/(?<=,)/).map((piece) => [piece, html("wbr")]);

function delayText(walks, request) {
  const slowest = walks && Math.max(...walks.map((walk) => walk.delay));
  const [delay, bound] = [slowest || null, request?.max_delay].map((ms) => typeof ms === "number" && duration(ms));
  return [delay, bound && `at most ${bound}`].filter(Boolean).join(", of ");
}

function terms(state) {
  const { benefit, expires_at, match, realization, request, counters } = state;
  const excess = state.action === "drop" ? "" : " over the demand";
  const rows = [
    ["Benefit", showsPrices(state) && number(benefit)],
    ["Price", showsPrices(state) && realization && number(state.shares ? state.price : realization.weight)],
    ["Reserved for replies", realization?.reply_bandwidth && rate(realization.reply_bandwidth) + (state.shares ? " on each share" : "")],
    ["Delay", delayText(realization && walksOf(state), request)],
    ["Match", breakable(traffic(match) + (request?.symmetric === false ? ", one way" : "") + (state.stateful ? ", stateful" : ""))],
    ["Expires", expires_at && moment(expires_at)],
    ["Fails open", request?.fail_open && [request.fail_open].flat().join(", ")],
    ["Sent", counters && count(counters.packets, "packet")],
    ["Replies", counters?.reply_packets && count(counters.reply_packets, "packet")],
    ["Dropped", counters?.dropped_packets && count(counters.dropped_packets, "packet") + excess],
  ];
  return section("Terms", facts(rows));
}

function sections(state) {
  const main = state.realization ? served(state) : waiting(state);
  if (state.borrowed) main.append(stages(state.borrowed));
  main.classList.add("wide");
  const side = terms(state);
  side.classList.add("terms");
  if (!state.shares) main.append(tapSection(state.realization ?? state.borrowed) ?? "");
  main.append(backupSection(state) ?? "", graceSection(state) ?? "");
  return [main, side];
}

function stateTags({ state, installed, position, displaced, borrowed, recalled }, status) {
  if (state === "standby") {
    const place = muted(`number ${number(position)} in the queue`);
    const loan = borrowed ? tag("on loan", "loan") : recalled && tag("recalled", "wait");
    return [tag("standby", "wait"), loan, displaced && tag("displaced", "error"), place];
  }
  if (status.role === "follower") return [tag("accepted", "good"), muted("the leader knows whether its rules are in")];
  const rules = installed ? tag("rules installed", "good") : tag("rules not confirmed yet", "wait");
  return [tag("accepted", "good"), status.switches.length ? rules : muted("no switches to install rules on")];
}

async function end({ id, realization, borrowed, action, dropping }) {
  const usual = realization || borrowed ? "Its traffic stops, and its capacity goes to those waiting." : "It leaves standby.";
  const effect = action === "drop" || dropping ? "It no longer drops what it matches." : usual;
  if (!(await confirm(`End ${id}?`, effect, "End"))) return null;
  const { accepted } = (await send("DELETE", requestPath(id))).answer;
  return `Ended ${id}.${accepted.length ? ` Accepted from standby: ${some(accepted)}.` : ""}`;
}

/** Returns the view of the answer to GET /v1/requests/{id}. */
export function requestView(state, status) {
  const hosts = Object.values(state.graph.vertices).flatMap((vertex) => (vertex.function ? [] : vertex.at));
  return {
    title: state.id,
    tags: [...stateTags(state, status), splitTag(state), protectionTag(state), missingTapTag(state), skippingTag(state), graceTag(state)],
    graph: state.action === "drop" ? null : state.graph,
    caption: "Pr-graph",
    realization: state.realization ?? state.borrowed,
    shares: state.shares,
    quoted: Boolean(state.borrowed), // so it is dashed: nothing is reserved
    backup: state.backup,
    parts: state.realization?.segments.length || state.borrowed ? [] : hosts.map((id) => ({ type: "node", id })),
    sections: sections(state),
    change: () => change(state),
    renew: state.expires_at && (() => renew(state)),
    action: { label: "End request", run: () => end(state) },
  };
}

/** Returns the view of a dry run's answer. That has no pr-graph, so the figure is the path through it. */
export function quoteView(state) {
  const { realization } = state;
  const stops = realization && visits(realization);
  const graph = stops && state.action !== "drop" && {
    vertices: Object.fromEntries(stops.map((stop) => [stop.vertex, { at: [stop.node], function: stop.function }])),
    edges: stops.slice(1).map(({ vertex }, n) => ({ from: stops[n].vertex, to: vertex, demand: stops[n].onward })),
  };
  return {
    title: "Quote",
    tags: [stops ? tag("would be accepted", "good") : tag("would wait", "wait"), muted("nothing is reserved")],
    graph,
    caption: "Path through the pr-graph",
    realization,
    shares: state.shares,
    backup: state.backup,
    quoted: true,
    sections: sections(state),
  };
}

/** Returns the view of something chosen that the controller does not have. */
export const goneView = (type, id) => ({
  title: id,
  tags: [tag(type === "request" ? "not active" : "not in the topology")],
  sections: [html("p", { class: "muted" }, `The controller has no such ${type} now.`)],
});
