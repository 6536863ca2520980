// The two search boxes: a request by its id, and a node or link by its name.

import { get, requestPath } from "./api.js";
import { notify } from "./dialogs.js";
import { byId, fill, html } from "./dom.js";
import { readHistory } from "./history.js";

/** Returns the part of that name or, failing that, the first whose name contains it. */
function findPart(network, name) {
  const lower = name.toLowerCase();
  const tests = [(id) => id === name, (id) => id.toLowerCase() === lower, (id) => id.toLowerCase().includes(lower)];
  const part = tests.map((test) => network.parts.find(({ id }) => test(id))).find(Boolean);
  if (!part) throw new Error(`No node or link has “${name}” in its name.`);
  return { type: part.type, id: part.id };
}

/** Returns a request that is active, or that has left and is still in the history. */
async function findRequest(id) {
  const state = await get(requestPath(id)).catch(async (error) =>
    error.status === 404 && (await readHistory(id)).length ? null : Promise.reject(error),
  );
  return { type: "request", id, state };
}

export function offerNames(network) {
  fill(byId("part-names"), network.parts.map(({ id }) => html("option", { value: id })));
}

/** `page.network` is searched, and `choose` is called with what was found. */
export function startSearch(page, choose) {
  const finders = {
    "find-part": (name) => findPart(page.network, name),
    "find-request": findRequest,
  };
  for (const [form, find] of Object.entries(finders)) {
    byId(form).addEventListener("submit", async (event) => {
      event.preventDefault();
      const name = event.target.elements.name.value.trim().normalize();
      try {
        if (name && page.network) choose(await find(name));
      } catch (error) {
        notify(error.message, "error");
      }
    });
  }
}
