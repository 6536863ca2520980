// What the dashboard says of protection: a request's tag, its backup, and who lacks one.

import { html } from "./dom.js";
import { number, sentence } from "./format.js";
import { showsPrices } from "./prices.js";
import { chooser, joined, muted, section, tag } from "./widgets.js";

const choosers = (type, ids, between) => joined(ids.map((id) => chooser(type, id)), between);

/** Returns the tag of a served request that asked for protection. */
export const protectionTag = ({ realization, protected: whole }) =>
  realization && whole !== undefined && (whole ? tag("protected", "good") : tag("not protected", "error"));

/** Returns the section that lists a request's detours, and the links that have none. */
export function backupSection({ backup, unprotected, priced }) {
  if (!backup && !unprotected) return null;
  const rows = (backup?.detours ?? []).map(({ segment, protects, nodes }) =>
    html(
      "li",
      {},
      html("span", { class: "number" }, segment + 1),
      html("span", {}, choosers("node", nodes, " › "), muted(" · round ", choosers("link", protects, ", "))),
    ),
  );
  const lacking =
    unprotected &&
    html("p", { class: "error" }, "No detour round ", choosers("link", unprotected.links, ", "), ". ", sentence(unprotected.reason.message));
  const note = rows.length
    ? `Dashed on the map.${showsPrices({ priced }) ? ` The price includes ${number(backup.weight)} for it.` : ""}`
    : backup && "None is needed: it crosses no link between switches.";
  const list = rows.length > 0 && html("ol", { class: "stages" }, rows);
  return section({ title: "Backup", id: "backup" }, lacking, list, note && html("p", { class: "muted" }, note));
}

/** Returns the overview's rows for the served requests that lack protection. `row` makes one. */
export function unprotectedRows({ unprotected = 0, unprotected_requests: named = [] }, row) {
  const rows = named.map(({ id, reason }) => row("not protected", "error", chooser("request", id), `: ${reason.message}`));
  const unnamed = unprotected - named.length;
  return unnamed ? [...rows, row("not protected", "error", `${number(unnamed)} more`)] : rows;
}
