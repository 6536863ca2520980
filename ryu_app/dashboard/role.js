// Who is looking: the token's name and role, and so what the page offers.

import { get } from "./api.js";
import { byId, html } from "./dom.js";
import { clip, number, rate, some } from "./format.js";
import { currentToken } from "./token.js";
import { facts, section } from "./widgets.js";

/** The answer of /v1/token. Without tokens, everyone is an admin with no name. */
export let caller = null;

export const isTenant = () => caller?.role === "tenant";

/** Whether the caller may change a "request", or a "link", "node" or "function". */
export const mayChange = (type) => caller?.role === "admin" || (isTenant() && type === "request");

/** Reads the caller again. If it is now someone else, the page starts over, so that it keeps nothing of the last. */
export async function readCaller() {
  const now = currentToken() ? await get("token") : { name: null, role: "admin" };
  if (caller && (caller.name !== now.name || caller.role !== now.role)) {
    location.reload();
    await new Promise(() => {});
  }
  caller = now;
  byId("caller").textContent = now.name ? `${clip(now.name)} · ${now.role}` : "";
  byId("compose-tab").hidden = byId("compose-hint").hidden = !mayChange("request");
  byId("bound-key").hidden = isTenant();
}

/** Returns a tenant's hosts and quotas, with what it has of them. */
export function quotas() {
  const { hosts, requests, max_requests, bandwidth, max_bandwidth, max_density } = caller;
  const rows = [
    ["Hosts", some(hosts, 12)],
    ["Requests", `${number(requests)} of ${number(max_requests)}`],
    ["Bandwidth", rate(bandwidth) + (max_bandwidth === null ? "" : ` of ${rate(max_bandwidth)}`)],
    ["Benefit", max_density !== null && `at most ${number(max_density)} per Mbit/s`],
  ];
  return section("Quotas", facts(rows), html("p", { class: "muted" }, "The page shows only your requests and load."));
}
