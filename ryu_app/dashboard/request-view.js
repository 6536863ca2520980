// What the details panel shows of a request, or of a quote.

import { backupSection, protectionTag } from "./backup-view.js";
import { change, end, renew } from "./change.js";
import { html } from "./dom.js";
import { count, duration, itinerary, measuredRate, moment, number, rate, sentence, traffic, valueText, visits } from "./format.js";
import { graceSection, graceTag } from "./grace-view.js";
import { skippingTag } from "./health-view.js";
import { showsPrices } from "./prices.js";
import { lostSharesNote, splitTag, walksOf } from "./share-view.js";
import { missingTapTag, tapSection } from "./tap-view.js";
import { usage, useOf } from "./usage.js";
import { chooser, facts, joined, message, muted, section, tag } from "./widgets.js";

// The terms list every key that was asked, but for these, which the panel shows in its own way.
const SHOWN_ELSEWHERE = ["id", "description", "benefit", "graph", "match", "symmetric", "stateful", "max_delay"];
const KEY_NAMES = { fail_open: "Fails open", reply_bandwidth: "For replies", ttl: "Time to live" };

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

/** Returns a way to each link and server that a waiting request is short of. */
function shortOf({ resources = [] }, network) {
  const parts = resources.map((id) => chooser(network.link.has(id) ? "link" : "node", id));
  return parts.length > 0 && html("p", {}, "Short of capacity: ", joined(parts, ", "), ".");
}

function waiting({ reason, displaced, former, borrowed, recalled, dropping }, network) {
  const walk = former ? ` (${itinerary(former)})` : "";
  const lost = displaced && html("p", {}, `It lost its realization${walk}, and so waits at the front.`);
  const loan = borrowed
    ? message("loan", "Meanwhile it rides idle capacity, until an accepted request needs that.")
    : (recalled || dropping || displaced) && html("p", {}, `${recalled ? "Its loan was recalled, so" : "Meanwhile"} its packets are dropped.`);
  return section("Why it waits", message("wait", sentence(reason.message)), shortOf(reason, network), lost, loan);
}

/** Lets a list of ports wrap after its commas, and so not inside a number. */
const breakable = (text) => text.split(/(?<=,)/).map((piece) => [piece, html("wbr")]);

function delayText(walks, request) {
  const slowest = walks && Math.max(...walks.map((walk) => walk.delay));
  const [delay, bound] = [slowest || null, request?.max_delay].map((ms) => typeof ms === "number" && duration(ms));
  return [delay, bound && `at most ${bound}`].filter(Boolean).join(", of ");
}

function askedRows(request = {}) {
  const name = (key) => KEY_NAMES[key] ?? key[0].toUpperCase() + key.slice(1).replaceAll("_", " ");
  const entries = Object.entries(request).filter(([key]) => !SHOWN_ELSEWHERE.includes(key));
  return [...entries.map(([key, value]) => [name(key), valueText(key, value)]), ...(request.graph ? graphRows(request.graph) : [])];
}

/** Returns the rows for what a graph asks beyond what its figure shows. */
function graphRows({ vertices, edges }) {
  const lines = (items) => items.length > 0 && items.map((text) => html("div", {}, text));
  const links = (key) => edges.filter((edge) => edge[key]?.length).map((edge) => `${edge.from} → ${edge.to}: ${edge[key].join(", ")}`);
  const stated = (key) => Object.entries(vertices).filter(([, vertex]) => key in vertex);
  const places = stated("at").map(([name, { at }]) => `${name}: ${at.join(", ")}`);
  const loads = stated("demand").map(([name, { demand }]) => `${name}: ${rate(demand)}`);
  return [["At", lines(places)], ["Load", lines(loads)], ["Via", lines(links("via"))], ["Avoid", lines(links("avoid"))]];
}

/** Returns the rows on what the switches have counted. A quote has none. */
function trafficRows({ id, etag, action, counters, realization, borrowed }) {
  const { reply_used } = usage.requests.get(id) ?? {};
  const used = etag && (realization || borrowed || usage.requests.has(id)) && useOf("requests", id);
  return [
    ["Used", used && used + (reply_used ? `; ${measuredRate(reply_used)} is replies` : "")],
    ["Sent", counters && count(counters.packets, "packet")],
    ["Replies", counters?.reply_packets && count(counters.reply_packets, "packet")],
    ["Dropped", counters?.dropped_packets && count(counters.dropped_packets, "packet") + (action === "drop" ? "" : " over the demand")],
  ];
}

function terms(state) {
  const { benefit, price, expires_at, match, realization, request } = state;
  const rows = [
    ["Match", breakable(traffic(match) + (request?.symmetric === false ? ", one way" : "") + (state.stateful ? ", stateful" : ""))],
    ...askedRows(request),
    ["Delay", delayText(realization && walksOf(state), request)],
    ["Benefit", showsPrices(state) && number(benefit)],
    ["Price", showsPrices(state) && realization && number(price)],
    ["Expires", expires_at && moment(expires_at)],
    ...trafficRows(state),
  ];
  return section({ title: "Terms", class: "terms" }, facts(rows));
}

const sections = (state, network) => [
  state.realization ? served(state) : waiting(state, network),
  state.borrowed && stages(state.borrowed),
  backupSection(state),
  !state.shares && tapSection(state.realization ?? state.borrowed),
  graceSection(state),
  terms(state),
];

/** Returns the tags for what a request has or lacks beside its walk. */
export const featureTags = (state) => [splitTag(state), protectionTag(state), missingTapTag(state), skippingTag(state), graceTag(state)];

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

/** Returns the view of the answer to GET /v1/requests/{id}. */
export function requestView(state, network, status) {
  const hosts = Object.values(state.graph.vertices).flatMap((vertex) => (vertex.function ? [] : vertex.at));
  return {
    title: state.id,
    description: state.description,
    tags: [stateTags(state, status), featureTags(state)],
    graph: state.action === "drop" ? null : state.graph,
    caption: "Pr-graph",
    realization: state.realization ?? state.borrowed,
    shares: state.shares,
    quoted: Boolean(state.borrowed), // so it is dashed: nothing is reserved
    backup: state.backup,
    parts: state.realization?.segments.length || state.borrowed ? [] : hosts.map((id) => ({ type: "node", id })),
    sections: sections(state, network),
    change: { label: "Change", run: () => change(state) },
    renew: state.expires_at && { label: "Renew", run: () => renew(state) },
    action: { label: "End request", run: () => end(state) },
  };
}

/** Returns the view of a dry run's answer. That has no pr-graph, so the figure is the path through it. */
export function quoteView(state, network) {
  const { realization } = state;
  const stops = realization && visits(realization);
  const graph = stops && state.action !== "drop" && {
    vertices: Object.fromEntries(stops.map((stop) => [stop.vertex, { at: [stop.node], function: stop.function }])),
    edges: stops.slice(1).map(({ vertex }, n) => ({ from: stops[n].vertex, to: vertex, demand: stops[n].onward })),
  };
  return {
    title: "Quote",
    tags: [stops ? tag("would be accepted", "good") : tag("would wait", "wait"), featureTags(state), muted("nothing is reserved")],
    graph,
    caption: "Path through the pr-graph",
    realization,
    shares: state.shares,
    backup: state.backup,
    quoted: true,
    sections: sections(state, network),
  };
}

/** Returns the view of something chosen that the controller does not have. */
export const goneView = (type, id) => ({
  title: id,
  tags: [tag(type === "request" ? "not active" : "not in the topology")],
  sections: [html("p", { class: "muted" }, `The controller has no such ${type} now.`)],
});
