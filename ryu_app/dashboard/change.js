// The dialog that changes a request in place. It sends only what was edited, and only if nobody else has changed it.

import { requestPath, send } from "./api.js";
import { byId, html } from "./dom.js";
import { moment, number, sentence, some } from "./format.js";
import { showsPrices } from "./prices.js";
import { itineraries } from "./share-view.js";

const dialog = byId("change-dialog");
const form = dialog.querySelector("form");
const field = (name) => form.querySelector(`[name="${name}"]`);
const SHORT_FORM = ["from", "to", "bandwidth", "chain"];
const MATCH = ["protocol", "dst_port"];
const KEYS = [...SHORT_FORM, ...MATCH, "benefit", "ttl"];

function patchOf() {
  const text = field("patch").value.trim();
  let patch;
  try {
    patch = text ? JSON.parse(text) : {};
  } catch {
    // It is refused below.
  }
  if (patch?.constructor !== Object) throw new Error('patch: must be a JSON object, as in {"protect": true}');
  for (const name of KEYS.filter((key) => field(key).value.trim() !== field(key).defaultValue)) {
    const value = field(name).value.trim() || null;
    if (MATCH.includes(name)) patch.match = { ...patch.match, [name]: value };
    else patch[name] = value;
  }
  return patch;
}

function say(tone, text) {
  byId("change-answer").replaceChildren(...(text ? [html("p", { class: tone }, text)] : []));
  for (const input of form.elements) input.removeAttribute("aria-invalid");
  const name = tone === "error" && text.match(/^(?:match\.)?(\w+)[:[]/)?.[1];
  if (name) field(name)?.setAttribute("aria-invalid", true);
}

function preview(state) {
  const { realization, reason } = state;
  if (!realization) return say("wait", `It would wait. ${sentence(reason.message)}`);
  const price = showsPrices(state) ? `, at price ${number(state.price)}` : "";
  say("good", `It would be served${price}: ${itineraries(state)}.`);
}

function complaint({ status, message }) {
  if (status === 412) return "Someone else has changed this request. Close this, and look at it again.";
  return status === 409 ? sentence(message.replace(/^request:/, "it")) : message;
}

/** Lets the user change a request, given as GET answers. Resolves to what came of it, or null. */
export function change({ id, request, match, etag }) {
  byId("change-title").textContent = `Change ${id}`;
  const unused = "graph" in request ? SHORT_FORM : request.action === "drop" ? ["bandwidth", "chain", "benefit"] : [];
  for (const name of KEYS) {
    const value = (MATCH.includes(name) ? match : request)[name] ?? "";
    field(name).defaultValue = [value].flat().join(name === "chain" ? " " : ", ");
    field(name).disabled = field(name).closest("label").hidden = unused.includes(name);
  }
  field("patch").defaultValue = request.graph ? JSON.stringify({ graph: request.graph }, null, 1) : "";
  form.reset();
  say();
  dialog.showModal();
  let outcome = null;
  form.oninput = () => say();
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    const dry = event.submitter.value === "preview";
    form.ariaBusy = true;
    try {
      const path = requestPath(id) + (dry ? "?dry_run=true" : "");
      const { answer } = await send("PATCH", path, patchOf(), { "If-Match": etag });
      if (dry) return preview(answer);
      outcome = `Changed ${id}.${answer.accepted.length ? ` Accepted from standby: ${some(answer.accepted)}.` : ""}`;
      dialog.close();
    } catch (error) {
      say("error", complaint(error));
    } finally {
      form.ariaBusy = null;
    }
  };
  return new Promise((resolve) => (dialog.onclose = () => resolve(outcome)));
}

/** Starts a request's ttl again. Resolves to what came of it. */
export async function renew({ id, request, etag }) {
  const { answer } = await send("PATCH", requestPath(id), { ttl: request.ttl }, { "If-Match": etag });
  return `Renewed ${id} until ${moment(answer.expires_at)}.`;
}

byId("change-cancel").addEventListener("click", () => dialog.close());
