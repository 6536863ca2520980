// The form that builds a request in the short form, quotes it and submits it. The controller does all checking.

import { Answers } from "./answers.js";
import { send, WITH_WARNINGS } from "./api.js";
import { byId, fill, html } from "./dom.js";
import { decision, warnings } from "./messages.js";
import { message, tag } from "./widgets.js";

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
  const match = filled("protocol", "src_port", "dst_port", "src_ip", "dst_ip", "dscp");
  return {
    ...filled("id", "description", "from", "to", "ttl"),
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

/** Names in the heading of More what is set there, since that is sent even while it is closed. */
function showHiddenKeys() {
  const text = ({ type, name, checked, value }) => (type === "checkbox" ? `${name}: ${checked ? "on" : "off"}` : `${name}: ${value.trim()}`);
  const isSet = (input) => (input.type === "checkbox" ? input.checked !== input.defaultChecked : input.value.trim());
  const inputs = [...form.querySelectorAll("details input:enabled")].filter(isSet);
  byId("more-keys").hidden = !inputs.length;
  fill(byId("more-keys"), "Under More: ", inputs.map((input) => [tag(text(input), "loan"), " "]));
}

/** Offers the hosts and functions of `network`, keeping what the user chose. */
export function offerChoices(network) {
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  const hosts = network.ofKind("host").map(({ id }) => id).sort(byName);
  ["from", "to"].forEach((name, place) => {
    const chosen = field(name).value;
    fill(field(name), hosts.map((host) => html("option", { value: host }, host)));
    field(name).value = chosen || hosts[place]; // if that host is gone, none is chosen
  });
  const functions = [...new Set(network.ofKind("server").flatMap((server) => server.functions))].sort(byName);
  fill(byId("functions"), functions.map((name) => html("button", { type: "button", value: name }, name)));
}

/** `details` is the panel that shows a quote's walk, and a submitted request. */
export function startForm(details) {
  const answers = new Answers(form, byId("answer"), () => details.setQuote(null));
  const post = (query, asked) => send("POST", `requests${query}`, asked, WITH_WARNINGS);
  const generated = new Map(); // the id that the last document without one got, so that sending it again is a repeat

  function quote(asked) {
    const choose = details.reserve();
    const present = ({ answer }, again) => {
      details.setQuote(answer);
      if (!again) choose({ type: "quote" }, { reveal: false });
      return decision(answer, "It would be accepted", "It would be put on standby");
    };
    answers.ask(() => post("?dry_run=true", asked), present);
  }

  function submit(asked) {
    const choose = details.reserve();
    const key = JSON.stringify(asked);
    const present = ({ status, answer }, late) => {
      const { id } = answer;
      generated.clear();
      generated.set(key, id);
      if (!late) choose({ type: "request", id }, { reveal: false });
      if (status === 200) return [message("plain", `${id} is active already, with these same terms.`), warnings(answer)];
      return decision(answer, `${id} was accepted`, `${id} was put on standby`);
    };
    answers.change(`Submitting ${asked.id ?? "the earlier request"}`, () => post("", { id: generated.get(key), ...asked }), present);
  }

  for (const chips of form.querySelectorAll(".chips")) {
    chips.addEventListener("click", ({ target }) => target.matches("button") && extendChain(target.value));
  }
  form.addEventListener("input", () => {
    for (const name of [...CARRYING, "avoid", "protect", "stateful", "borrow", "while_waiting"]) {
      field(name).disabled = field("action").checked;
    }
    showHiddenKeys();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    (event.submitter.value === "quote" ? quote : submit)(requestDocument());
  });
}
