// What the page says where several controllers share a database: which one leads, and why this one does not.

import { byId, fill, html } from "./dom.js";

/** Returns a link to another controller's dashboard. Its URL comes from the database, so it may be any text. */
const link = (url) => (/^https?:\/\//i.test(url) ? html("a", { href: `${url}/` }, url) : url);

export function showLeader({ role, leader, database_error, topology_differs }) {
  const why = database_error ? `It cannot follow the record: ${database_error}.` : "A leader is being elected.";
  const parts = [
    ...(role === "follower" ? ["This controller is a follower, and takes no changes. "] : []),
    ...(role === "follower" ? (leader ? ["The leader is ", link(leader), ". "] : [`${why} `]) : []),
    ...(topology_differs ? ["This controller's topology file differs from the network in force."] : []),
  ];
  byId("leader").hidden = !parts.length;
  const shown = JSON.stringify([role, leader, database_error, topology_differs]);
  if (byId("leader").dataset.shown !== shown) fill(byId("leader"), ...parts); // so the link keeps its focus
  byId("leader").dataset.shown = shown;
}
