// The bearer token: asked for when the controller wants it, and kept for this tab only.

import { byId } from "./dom.js";
import { recall, remember } from "./storage.js";

const dialog = byId("token-dialog");
const input = dialog.querySelector("input");
const forget = byId("forget-token");
let token = recall("token", "");
let asking = null;

function keep(value) {
  token = value;
  remember("token", value);
  forget.hidden = !value;
}

export const currentToken = () => token;

/** Resolves once there is a new token to try in place of `refused`. All callers share one dialog. */
export async function replaceToken(refused) {
  if (refused !== token) return;
  asking ??= new Promise((resolve) => {
    dialog.querySelector(".error").hidden = !refused;
    dialog.onclose = () => {
      if (!input.validity.valid) return dialog.showModal(); // nothing works without it
      keep(input.value.trim());
      input.value = "";
      asking = null;
      resolve();
    };
    dialog.showModal();
  });
  await asking;
}

forget.hidden = !token;
forget.addEventListener("click", () => {
  keep("");
  location.reload();
});
