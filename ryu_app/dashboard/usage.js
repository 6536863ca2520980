// Measured use, from /v1/usage. What is not measured is null, and is never shown as zero.

import { get } from "./api.js";
import { measuredRate } from "./format.js";

const REST = 1900; // milliseconds between readings; the controller has new ones every 2 s
const [FEWEST_ROWS, MOST_ROWS] = [100, 1000];
const NOTHING = { unmeasured: null, requests: new Map(), links: new Map(), functions: new Map(), total: {} };

/** The last answer, with each list as a Map by id, busiest first. */
export let usage = NOTHING;
let readAt = -Infinity;

/** Reads it again if that is due, with room for every link of `network` and for the `chosen` request. Resolves to whether it did. */
export async function readUsage(status, network, chosen) {
  if (!status.switches.length || performance.now() < readAt + REST) return false;
  readAt = performance.now();
  const read = (query) => get(`usage?${new URLSearchParams(query)}`).catch(({ message }) => ({ requests: [], unmeasured: { message } }));
  const answer = await read({ limit: Math.min(Math.max(FEWEST_ROWS, network?.link.size ?? 0), MOST_ROWS) });
  const isCutOff = chosen && answer.total?.requests > answer.requests.length && !answer.requests.some(({ id }) => id === chosen);
  if (isCutOff) answer.requests.push(...(await read({ request: chosen, limit: 1 })).requests);
  const index = (list) => new Map(answer[list]?.map((row) => [row.id, row]));
  usage = { ...NOTHING, ...answer, requests: index("requests"), links: index("links"), functions: index("functions") };
  return true;
}

/** Returns what a row says was used and dropped, in words. */
export function usedText({ used, dropped }) {
  if (used === null) return "not measured";
  return measuredRate(used) + (dropped ? `, and ${measuredRate(dropped)} dropped` : "");
}

/** Returns the same for an id in one of the lists; nothing if this controller or caller has no such list. */
export function useOf(list, id) {
  if (usage[list].has(id)) return usedText(usage[list].get(id));
  return usage.unmeasured || usage.total[list] > usage[list].size ? "not measured" : "";
}
