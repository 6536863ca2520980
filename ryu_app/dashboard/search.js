// The two search boxes: a request by its id or description, and a node or link by its name.

import { get, requestPath } from "./api.js";
import { notify } from "./dialogs.js";
import { byId, fill, html } from "./dom.js";
import { count, number } from "./format.js";
import { historyPath, readEvents } from "./history.js";
import { firstRequests } from "./request-list.js";
import { chooser, message, muted, section, tag } from "./widgets.js";

const MOST_SEARCHED = 20_000;
const MOST_LISTED = 200;

/** Returns the part of that name or, failing that, the first whose name contains it. */
function findPart(network, name) {
  const lower = name.toLowerCase();
  const tests = [(id) => id === name, (id) => id.toLowerCase() === lower, (id) => id.toLowerCase().includes(lower)];
  const part = tests.map((test) => network.parts.find(({ id }) => test(id))).find(Boolean);
  if (!part) throw new Error(`No node or link has “${name}” in its name.`);
  return { type: part.type, id: part.id };
}

/** Returns the view of the requests that a search has found. */
export function foundView(text, { found, searched }) {
  const row = ({ id, description }) => html("li", {}, chooser("request", id), description && muted(` ${description}`));
  const cut = found.length > MOST_LISTED && message("muted", `These are the first ${MOST_LISTED}. Type more to see others.`);
  return {
    title: `“${text}”`,
    tags: [tag(count(found.length, "request")), searched && muted(`among the first ${number(searched)} to arrive`)],
    sections: section({ title: "Found", class: "long" }, html("ul", {}, found.slice(0, MOST_LISTED).map(row)), cut),
  };
}

/** Returns the active requests that have `text` in their id or description, and how many were `searched` unless that is all. */
export async function search(text) {
  const { requests, more } = await firstRequests(MOST_SEARCHED);
  const has = (words) => words?.normalize().toLowerCase().includes(text.toLowerCase());
  return { found: requests.filter(({ id, description }) => has(id) || has(description)), searched: more && requests.length };
}

/** Returns the request with this id, even if it has left; or else those that a search finds. */
async function findRequest(text) {
  try {
    return { type: "request", id: text, state: await get(requestPath(text)) };
  } catch (error) {
    if (error.status !== 404) throw error;
    if ((await readEvents(historyPath(text))).length) return { type: "request", id: text, state: null };
    const state = await search(text);
    if (state.found.length === 1 && !state.searched) return { type: "request", id: state.found[0].id };
    if (state.found.length || state.searched) return { type: "search", id: text, state };
    throw new Error(`No request has “${text}” in its id or description: ${error.message.replace(/^id: /, "")}`);
  }
}

export function offerNames(network) {
  fill(byId("part-names"), network.parts.map(({ id }) => html("option", { value: id })));
}

/** `page.network` is searched, and `details` shows what is found. */
export function startSearch(page, details) {
  const finders = {
    "find-part": (name) => findPart(page.network, name),
    "find-request": findRequest,
  };
  for (const [form, find] of Object.entries(finders)) {
    byId(form).addEventListener("submit", async (event) => {
      event.preventDefault();
      const name = event.target.elements.name.value.trim().normalize();
      if (!name || !page.network) return;
      const choose = details.reserve();
      byId(form).ariaBusy = true;
      try {
        choose(await find(name));
      } catch (error) {
        notify(message("error", error.message), { brief: true });
      }
      byId(form).ariaBusy = null;
    });
  }
}
