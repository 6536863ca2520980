// The tabs of the requests card, by mouse and by arrow keys.

import { byId } from "./dom.js";

const STEPS = { ArrowLeft: -1, ArrowRight: 1 };
const tabs = [...document.querySelectorAll("[role=tab]")];
const panelOf = (tab) => tab.getAttribute("aria-controls");

export const openTab = () => panelOf(tabs.find((tab) => tab.ariaSelected === "true"));

function select(chosen) {
  for (const tab of tabs) {
    tab.setAttribute("aria-selected", tab === chosen);
    tab.tabIndex = tab === chosen ? 0 : -1;
    byId(panelOf(tab)).hidden = tab !== chosen;
  }
}

/** Opens the first tab, and calls `onOpen` whenever the user opens one. */
export function startTabs(onOpen) {
  select(tabs[0]);
  tabs.forEach((tab) => {
    tab.addEventListener("click", () => {
      select(tab);
      onOpen();
    });
    tab.addEventListener("keydown", ({ key }) => {
      const shown = tabs.filter(({ hidden }) => !hidden);
      const next = STEPS[key] && shown.at((shown.indexOf(tab) + STEPS[key]) % shown.length);
      next?.focus();
      next?.click();
    });
  });
}
