// Changing, renewing and ending a request. Each acts only on the version that the user saw.
//
// In the dialog the box is the request's whole document, and is all that is sent. A field edits one key of it.

import { Answers } from "./answers.js";
import { ApiError, requestPath, send, WITH_WARNINGS } from "./api.js";
import { confirm, notify } from "./dialogs.js";
import { byId } from "./dom.js";
import { moment } from "./format.js";
import { decision, promoted, warnings } from "./messages.js";
import { message } from "./widgets.js";

const dialog = byId("change-dialog");
const form = dialog.querySelector("form");
const box = form.querySelector("textarea");
const fields = [...form.querySelectorAll("input")];
const answers = new Answers(form, byId("change-answer"));
const IN_MATCH = ["protocol", "dst_port"];
const LISTS = ["from", "to"];
let edited = null; // the `id` and `etag` of the request in the dialog

/** Returns the document in the box, or null while that is not a JSON object. */
function parsed() {
  try {
    const document = JSON.parse(box.value);
    return document?.constructor === Object ? document : null;
  } catch {
    return null;
  }
}

/** Writes a document into the box, with each short list on one line. */
function write(document) {
  box.value = JSON.stringify(document, null, 2).replace(/\[\n[^[\]{}]{0,90}\]/g, (list) => list.replace(/,\n */g, ", ").replace(/\n */g, ""));
}

function fieldsFromBox() {
  const document = parsed();
  for (const input of fields) input.disabled = !document;
  if (!document) return;
  const unused = document.graph ? [...LISTS, "bandwidth", "chain"] : document.action === "drop" ? ["bandwidth", "chain", "benefit"] : [];
  for (const input of fields) {
    const value = (IN_MATCH.includes(input.name) ? document.match : document)?.[input.name] ?? "";
    input.value = [value].flat().join(input.name === "chain" ? " " : ", ").replaceAll("\n", " ");
    input.disabled = input.closest("label").hidden = unused.includes(input.name);
  }
}

function valueOf({ name, value }) {
  const text = value.trim();
  if (!text) return undefined; // JSON leaves the key out
  if (LISTS.includes(name)) return text.split(",").map((host) => host.trim());
  return `${Number(text)}` === text && Number.isFinite(Number(text)) && name !== "description" ? Number(text) : text;
}

function boxFromField(input) {
  const document = parsed();
  const key = { [input.name]: valueOf(input) };
  write(IN_MATCH.includes(input.name) ? { ...document, match: { ...document.match, ...key } } : { ...document, ...key });
}

async function put(request, document, query = "") {
  if (!document) throw new ApiError(422, { field: "document", detail: 'document: must be a JSON object, as in {"bandwidth": 10}' });
  return (await send("PUT", requestPath(request.id) + query, document, { "If-Match": request.etag, ...WITH_WARNINGS })).answer;
}

function preview(request, document) {
  answers.ask(
    () => put(request, document, "?dry_run=true"),
    (state) => decision(state, "It would be served", "It would wait"),
  );
}

function apply(request, document) {
  const present = (state, late) => {
    if (state.etag === request.etag) return [message("plain", `Nothing has changed: ${request.id} is like this already.`), warnings(state)];
    request.etag = state.etag; // the user may have gone on editing
    const done = state.realization ? message("good", `Changed ${request.id}.`) : message("wait", `Changed ${request.id}. It waits.`);
    const outcome = [done, " ", promoted(state), warnings(state)];
    if (late) return outcome;
    dialog.close();
    return notify(outcome);
  };
  answers.change(`The change of ${request.id}`, () => put(request, document), present);
}

/** Opens the dialog for a request, given as GET answers. */
export function change({ id, request, match, etag }) {
  edited = { id, etag };
  byId("change-title").textContent = `Change ${id}`;
  write(request.match ? { ...request, match } : request); // the state's match has names where the document has numbers
  fieldsFromBox();
  answers.reset();
  dialog.showModal();
}

/** Starts a request's ttl again. */
export async function renew({ id, request, etag }) {
  const { answer } = await send("PATCH", requestPath(id), { ttl: request.ttl }, { "If-Match": etag });
  notify(message("good", `Renewed ${id} until ${moment(answer.expires_at)}.`));
}

/** Ends a request, if the user agrees. Resolves to whether it was ended. */
export async function end({ id, etag, realization, borrowed, action, dropping }) {
  const usual = realization || borrowed ? "Its traffic stops, and its capacity goes to those waiting." : "It leaves standby.";
  const effect = action === "drop" || dropping ? "It no longer drops what it matches." : usual;
  if (!(await confirm(`End ${id}?`, effect, "End"))) return false;
  const { answer } = await send("DELETE", requestPath(id), undefined, { "If-Match": etag });
  notify([message("good", `Ended ${id}.`), answer.accepted.length > 0 && [" ", promoted(answer)]]);
  return true;
}

form.addEventListener("input", ({ target }) => (target === box ? fieldsFromBox() : boxFromField(target)));
form.addEventListener("submit", (event) => {
  event.preventDefault();
  (event.submitter.value === "preview" ? preview : apply)(edited, parsed());
});
dialog.addEventListener("close", () => dialog.open || answers.reset());
byId("change-cancel").addEventListener("click", () => dialog.close());
