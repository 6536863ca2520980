// The form that builds a request in the short form, quotes it and submits it. The controller does all checking.

import { send } from "./api.js";
import { byId, fill, html } from "./dom.js";
import { number, sentence, traffic } from "./format.js";
import { showsPrices } from "./prices.js";
import { itineraries } from "./share-view.js";

const form = byId("request-form");
const field = (name) => form.querySelector(`[name="${name}"]`);

/** Returns the fields among `names` that are filled in. */
const filled = (...names) =>
  Object.fromEntries(names.map((name) => [name, field(name).value.trim()]).filter(([, value]) => value));

const CARRYING = ["bandwidth", "reply_bandwidth", "benefit", "chain", "load", "fail_open", "max_delay", "split"];

function carryingKeys() {
  const avoid = field("avoid").value.split(",").map((id) => id.trim()).filter(Boolean);
  return {
    ...filled(...CARRYING),
    ...(avoid.length && { avoid }),
    ...(field("protect").checked && { protect: true }),
    ...(field("stateful").checked && { stateful: true }),
    ...(!field("borrow").checked && { borrow: false }),
    ...(field("while_waiting").checked && { while_waiting: "drop" }),
  };
}

function requestDocument() {
  const match = filled("protocol", "src_port", "dst_port", "src_ip", "dst_ip");
  return {
    ...filled("id", "from", "to", "ttl"),
    ...(field("action").checked ? { action: "drop" } : carryingKeys()),
    ...(Object.keys(match).length && { match }),
    symmetric: field("symmetric").checked,
  };
}

/** Adds a function or an operator to the end of the chain. An empty one clears it. */
function extendChain(word) {
  const chain = field("chain").value.trimEnd();
  const close = !chain || chain.endsWith("(") || word === ")" || word === "?";
  field("chain").value = word && chain + (close ? "" : " ") + word;
  field("chain").dispatchEvent(new Event("input", { bubbles: true }));
}

function say(tone, text) {
  byId("answer").replaceChildren(...(text ? [html("p", { class: tone }, text)] : []));
  for (const input of form.elements) input.removeAttribute("aria-invalid");
}

/** Shows the controller's complaint, and points at the field that it starts with. */
function complain({ message }) {
  say("error", message);
  const name = message.match(/^(?:match\.)?(\w+)[:[]/)?.[1];
  const input = name && field(name === "match" ? "protocol" : name);
  if (!input) return;
  input.setAttribute("aria-invalid", true);
  input.closest("details")?.setAttribute("open", "");
  input.focus();
}

function report(state, quoted, repeat) {
  const { id, realization, reason, benefit, match } = state;
  if (repeat) return say(realization ? "good" : "wait", `${id} is active already, with this same body.`);
  const subject = quoted ? "It would be" : `${id} was`;
  const matches = `It matches ${traffic(match)}.`;
  if (!realization) return say("wait", `${subject} put on standby. ${sentence(reason.message)} ${matches}`);
  const terms = showsPrices(state) ? `, at price ${number(state.price)} against benefit ${number(benefit)}` : "";
  say("good", `${subject} accepted${terms}: ${itineraries(state)}. ${matches}`);
}

/** Offers the hosts and functions of `network`, keeping what the user chose. */
export function offerChoices(network) {
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  const hosts = network.ofKind("host").map(({ id }) => id).sort(byName);
  ["from", "to"].forEach((name, place) => {
    const chosen = field(name).value;
    fill(field(name), hosts.map((host) => html("option", { value: host }, host)));
    field(name).value = hosts.includes(chosen) ? chosen : hosts[place];
  });
  const functions = [...new Set(network.ofKind("server").flatMap((server) => server.functions))].sort(byName);
  fill(byId("functions"), functions.map((name) => html("button", { type: "button", value: name }, name)));
}

/** `onQuote` gets a quoted state, or null when an edit outdates it. `onSubmit` gets the id of a submitted request. */
export function startForm({ onQuote, onSubmit }) {
  for (const chips of form.querySelectorAll(".chips")) {
    chips.addEventListener("click", ({ target }) => target.matches("button") && extendChain(target.value));
  }
  form.addEventListener("input", () => {
    for (const name of [...CARRYING, "avoid", "protect", "stateful", "borrow", "while_waiting"]) {
      field(name).disabled = field("action").checked;
    }
    say();
    onQuote(null);
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    const quoted = event.submitter.value === "quote";
    const asked = requestDocument();
    form.ariaBusy = true;
    try {
      const { status, answer } = await send("POST", quoted ? "requests?dry_run=true" : "requests", asked);
      if (quoted && JSON.stringify(asked) !== JSON.stringify(requestDocument())) return;
      report(answer, quoted, !quoted && status === 200);
      if (quoted) onQuote(answer);
      else onSubmit(answer.id);
    } catch (error) {
      complain(error);
    } finally {
      form.ariaBusy = null;
    }
  });
}
