// Benefits, prices and bounds are shown once a request states a benefit, or when the user asks for them.

import { byId } from "./dom.js";
import { recall, remember } from "./storage.js";

const toggle = byId("show-prices");

/** Whether to show them for a status, or for a request's state. */
export const showsPrices = ({ priced = true }) => priced || toggle.checked;

/** `onToggle` is called when the user changes their mind. */
export function startPrices(onToggle) {
  toggle.checked = recall("prices", false);
  toggle.addEventListener("change", () => {
    remember("prices", toggle.checked);
    onToggle();
  });
}
