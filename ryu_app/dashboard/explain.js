// The form that asks what happens to a packet, and what the details panel shows of the answer.

import { Answers } from "./answers.js";
import { get } from "./api.js";
import { byId, fill, html } from "./dom.js";
import { number, sentence } from "./format.js";
import { skippingTag } from "./health-view.js";
import { chooser, message, muted, section, tag } from "./widgets.js";

const form = byId("explain-form");
const TONES = { carried: "good", dropped: "error", standby: "wait", recalled: "error", displaced: "error", unmatched: "error" };

const end = (host, address, port) => (host ? `${host} (${address})` : address) + (port ? ` port ${port}` : "");

function verdict({ packet, summary, request, stop, hops, notes }) {
  const protocol = typeof packet.protocol === "number" ? `protocol ${packet.protocol}` : packet.protocol;
  const source = end(packet.from, packet.src_ip, packet.src_port);
  return section(
    "Verdict",
    html("p", { class: "muted" }, `${protocol} from ${source} to ${end(packet.to, packet.dst_ip, packet.dst_port)}`),
    html("p", {}, sentence(summary), request && [" See ", chooser("request", request.id), "."]),
    stop && message("error", `${stop.message}.`),
    !stop && hops[0]?.present && message("good", "Every hop has counted packets."),
    notes.map((note) => html("p", { class: "muted" }, `Note: ${note}.`)),
  );
}

function hopList({ hops, stop }) {
  const rows = hops.map((hop, index) => {
    const counts = hop.present && ` · ${number(hop.packets)}${hop.recent ? ` (+${number(hop.recent)})` : ""}`;
    const way = [hop.reply && muted("reply "), chooser("node", hop.switch), ` to ${hop.to}`, counts && muted(counts)];
    return html("li", {}, way, stop?.hop === index && [" ", tag("stops here", "error")]);
  });
  return rows.length > 0 && section("Hops and packets", html("ul", {}, rows));
}

function candidates(title, found) {
  const row = ({ id, state, differences }) =>
    html("li", {}, chooser("request", id), muted(` ${state}`), differences.length > 0 && `: ${differences.join("; ")}`);
  return found.length > 0 && section(title, html("ul", {}, found.map(row)));
}

/** Returns the view of the answer to GET /v1/explain. */
export function explanationView(answer) {
  const realization = answer.request?.realization ?? answer.request?.borrowed;
  const hosts = [answer.packet.from, answer.packet.to].filter(Boolean);
  return {
    title: "Packet",
    tags: [
      tag(answer.verdict, answer.stop ? "" : TONES[answer.verdict]),
      answer.stop && tag(answer.stop.code === "foreign_rule" ? "outranked" : "counters stop", "error"),
      answer.request && skippingTag(answer.request),
    ],
    realization,
    parts: realization?.segments.length ? [] : hosts.map((id) => ({ type: "node", id })),
    sections: [
      verdict(answer),
      hopList(answer),
      candidates("Also matches", answer.also_matching),
      candidates("Nearest", answer.nearest),
    ],
  };
}

/** Offers the hosts of `network` as the packet's ends. */
export function offerEnds(network) {
  fill(byId("host-names"), network.ofKind("host").map(({ id }) => html("option", { value: id })));
}

/** `details` is the panel that shows each explanation, and keeps it up to date. */
export function startExplain(details) {
  const answers = new Answers(form, byId("explain-answer"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const given = [...new FormData(form)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value);
    const query = `${new URLSearchParams(given)}`;
    const choose = details.reserve();
    const present = (state) => {
      choose({ type: "packet", id: query, state });
      return message("plain", "The answer is under the map: ", chooser("packet", query, "show it"), ".");
    };
    answers.ask(() => get(`explain?${query}`), present, { once: true });
  });
}
