// Asking before a change, and saying what came of it.

import { byId, fill, html } from "./dom.js";
import { sleep } from "./throttle.js";

const NOTICE_TIME = 7000; // milliseconds
const dialog = byId("confirm-dialog");
const notices = byId("notice");
let lastConfirmation = Promise.resolve();

/**
 * Resolves to whether the user agrees. `content` is text or elements; `verb` labels the button that agrees, if any.
 * `prepare` may add to the dialog before it opens. A late one waits, and never takes the place of what the user is reading.
 */
export function confirm(title, content, verb, prepare) {
  const agreement = lastConfirmation.then(() => ask(title, content, verb, prepare));
  lastConfirmation = agreement.then(() => sleep(0)); // its caller tidies up first
  return agreement;
}

async function ask(title, content, verb, prepare) {
  for (let open; (open = document.querySelector("dialog[open]")); ) {
    await new Promise((resolve) => open.addEventListener("close", resolve, { once: true }));
  }
  byId("confirm-title").textContent = title;
  byId("confirm-text").replaceChildren(); // nothing stays unfolded
  fill(byId("confirm-text"), content);
  Object.assign(byId("confirm-yes"), { textContent: verb, hidden: !verb, disabled: false });
  byId("confirm-no").textContent = verb ? "Cancel" : "Close";
  byId("confirm-grace").hidden = true;
  prepare?.();
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/** Shows messages above the page. Short good news passes, as does what is `brief`; the rest stays until it is dismissed. */
export function notify(content, { brief = false } = {}) {
  const dismiss = html("button", { type: "button", class: "dismiss", "aria-label": "Dismiss" });
  const notice = html("div", {}, html("div", { class: "messages" }, content), dismiss);
  dismiss.addEventListener("click", () => notice.remove());
  for (const old of [...notices.children]) if (old.matches(".passing") || old.textContent === notice.textContent) old.remove();
  if (brief || !notice.querySelector(".error, .wait, details")) {
    notice.className = "passing";
    setTimeout(() => notice.remove(), NOTICE_TIME);
  }
  notices.append(notice);
  notices.togglePopover(false);
  notices.togglePopover(true); // the last to be shown is on top, even of a dialog
}
