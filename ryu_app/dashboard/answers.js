// The one way in which a form calls the controller, however slowly that answers.
//
// A form has one *turn* at a time, which starts at a press and ends at the next press or edit.
//   A question (a quote, a preview) is answered only in its own turn, and asked again when the network changes.
//   A change is never dropped or sent twice. If its turn has ended, its answer is a notice that names it.

import { ApiError } from "./api.js";
import { notify } from "./dialogs.js";
import { fill, html } from "./dom.js";
import { refusal } from "./messages.js";
import { throttled } from "./throttle.js";

const all = [];
let version = 0;

/** Has the standing questions asked again, if the network has `changed` since they were. */
export function refreshAnswers(changed) {
  if (changed) version += 1;
  for (const answers of all) answers.refresh();
}

/** Returns the outcome of a call: its `answer`, or the `error` with which it was refused. */
const attempt = (call) =>
  call().then(
    (answer) => ({ answer }),
    (error) => (error instanceof ApiError ? { error } : Promise.reject(error)),
  );

export class Answers {
  #form;
  #box;
  #onVoid;
  #turn = {};
  #changes = Promise.resolve();

  /** Answers appear in `box`. `onVoid` is called whenever the answer that stood there no longer holds. */
  constructor(form, box, onVoid = () => {}) {
    [this.#form, this.#box, this.#onVoid] = [form, box, onVoid];
    all.push(this);
    form.addEventListener("input", () => this.#begin({}));
    // The second click of a double click may come after the answer to the first.
    form.addEventListener("click", (event) => event.detail > 1 && event.target.type === "submit" && event.preventDefault());
  }

  /** Ends the turn, because the form is closed or is about something else. */
  reset() {
    this.#changes = Promise.resolve();
    this.#begin({});
  }

  /** Asks a question. `present` turns the answer into elements, and hears whether it was asked `again`. */
  async ask(call, present, { once = false } = {}) {
    const turn = this.#begin({ call, present, once }, "Asking the controller…");
    await this.#changes;
    if (turn === this.#turn) await this.#read(turn, false);
  }

  /** Shows the `answer` to a question that was asked before the form opened, and goes on as `ask` does. */
  adopt(answer, call, present) {
    this.#begin({ call, present, answeredFor: version - 1 });
    this.#show(present(answer, false), false);
  }

  /** Makes a change, after the earlier ones. `present` hears whether the answer is `late`; `subject` names a late refusal. */
  async change(subject, call, present) {
    if (this.#turn.changing) return;
    const turn = this.#begin({ changing: true }, "Waiting for the controller…");
    const outcome = this.#changes.then(() => attempt(call));
    this.#changes = outcome.catch(reportError);
    const { answer, error } = await outcome;
    turn.changing = false;
    if (turn !== this.#turn) notify(error ? refusal(error, subject) : present(answer, true));
    else if (error) this.#refuse(error, true);
    else this.#show(present(answer, false), true);
  }

  refresh = throttled(async () => {
    const turn = this.#turn;
    if (turn.answeredFor < version && !turn.once) await this.#read(turn, true).catch(reportError);
  });

  #begin(turn, waiting) {
    this.#turn = turn;
    this.#onVoid();
    this.#show(waiting && html("p", { class: "busy" }, waiting), Boolean(waiting));
    this.#box.ariaBusy = Boolean(waiting);
    return turn;
  }

  async #read(turn, again) {
    const asked = version;
    const { answer, error } = await attempt(turn.call);
    if (turn !== this.#turn) return;
    turn.answeredFor = asked;
    if (error) this.#refuse(error, !again);
    else this.#show(turn.present(answer, again), !again);
  }

  #show(content, reveal) {
    fill(this.#box, content);
    this.#box.ariaBusy = false;
    for (const input of this.#form.elements) input.removeAttribute("aria-invalid");
    if (reveal) this.#box.scrollIntoView({ block: "nearest" });
  }

  #refuse(error, reveal) {
    this.#onVoid();
    this.#show(refusal(error), reveal);
    const blamed = blamedFields(this.#form, error);
    for (const input of blamed) input.setAttribute("aria-invalid", true);
    if (!reveal) return;
    for (const input of blamed) input.closest("details")?.setAttribute("open", "");
    blamed[0]?.focus();
  }
}

/** Returns the inputs that a refusal is about. One about the match as a whole is about the keys that it names. */
function blamedFields(form, { status, field, message }) {
  const wholeMatch = field === "match" && status === 422;
  const names = wholeMatch ? message.match(/\w+/g) : [field.replace(/^match\./, "").match(/^\w*/)[0]];
  const inputs = [...form.elements].filter(({ name, disabled }) => name && !disabled && names.includes(name));
  if (inputs.length || !field || status !== 422) return inputs;
  return [...form.querySelectorAll("textarea")]; // a key that has no field of its own is in the document
}
