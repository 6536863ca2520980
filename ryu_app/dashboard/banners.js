// The banners on the controller itself: what is wrong with it, and where several share a database, which one leads.

import { byId, fill, html } from "./dom.js";

/** Returns a link to another controller's dashboard. Its URL comes from the database, so it may be any text. */
const link = (url) => (/^https?:\/\//i.test(url) ? html("a", { href: `${url}/` }, url) : url);

function showBanner(id, lines) {
  fill(byId(id), lines.map((line) => line && html("p", {}, line)));
  byId(id).hidden = !lines.some(Boolean);
}

export function showBanners(status) {
  const { role, leader, database_error, topology_differs, reload_error, commit_error, dead_threads = [], policy_error } = status;
  const who = leader ? ["The leader is ", link(leader), "."] : !database_error && "A leader is being elected.";
  showBanner("faults", [
    dead_threads.length > 0 && `Restart the controller. These threads have died: ${dead_threads.join(", ")}`,
    commit_error && `No change can be recorded: ${commit_error}`,
    database_error && `The database is in trouble: ${database_error}`,
    reload_error && `The last reload failed; ${reload_error}`,
    policy_error && `The policy has failed: ${policy_error}`,
  ]);
  showBanner("leader", [
    role === "follower" && ["This controller is a follower, and takes no changes. ", who],
    topology_differs && "This controller's topology file differs from the network in force.",
  ]);
}
