// Asking before a change, and saying what came of it.

import { byId, fill, html } from "./dom.js";

const NOTICE_TIME = 7000; // milliseconds
let timer;

/** Resolves to whether the user agrees. `content` is text or elements; `verb` labels the button that agrees, if any. */
export function confirm(title, content, verb) {
  const dialog = byId("confirm-dialog");
  byId("confirm-title").textContent = title;
  fill(byId("confirm-text"), content);
  Object.assign(byId("confirm-yes"), { textContent: verb, hidden: !verb });
  byId("confirm-no").textContent = verb ? "Cancel" : "Close";
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/** Shows a passing message. `tone` is "good" or "error". */
export function notify(text, tone = "good") {
  byId("notice").replaceChildren(html("p", { class: tone }, text));
  clearTimeout(timer);
  timer = setTimeout(() => byId("notice").replaceChildren(), NOTICE_TIME);
}
