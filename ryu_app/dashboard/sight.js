// Keeps answers in sight: the page scrolls to a panel that is off the screen, and the panel names what is below its edge.

import { byId, fill } from "./dom.js";

const ENOUGH = 300; // pixels of a panel that count as being in sight
const body = byId("details-body");
const sign = byId("details-more");

/** Scrolls to the details panel and moves the focus there, unless enough of its top is on the screen. */
export function bringIntoSight() {
  const panel = byId("details");
  const { top, height } = panel.getBoundingClientRect();
  if (top >= 0 && top + Math.min(height, ENOUGH) <= innerHeight) return;
  panel.scrollIntoView({ block: top < 0 || height > innerHeight ? "start" : "end" });
  byId("details-title").focus({ preventScroll: true });
}

/** Names the sections of the details panel that end below its edge. */
export function signWhatIsBelow() {
  const edge = body.getBoundingClientRect().bottom + 4;
  const cut = [...body.querySelectorAll("h3")].filter((title) => title.parentNode.getBoundingClientRect().bottom > edge);
  sign.hidden = !cut.length;
  fill(sign, `More below: ${cut.map((title) => title.textContent).join(", ")}`);
}

body.addEventListener("scroll", signWhatIsBelow);
body.addEventListener("toggle", signWhatIsBelow, { capture: true });
new ResizeObserver(signWhatIsBelow).observe(body);
sign.addEventListener("click", () => body.scrollBy({ top: 0.8 * body.clientHeight }));
