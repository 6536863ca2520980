// Wires the page together. Events only say that something changed; what is shown is always read afresh.
//
//   Talking to the controller   api, event-stream, token, role, leader, history, throttle, storage
//   The header                  summary, connection-status
//   The map                     map, map-style, layout, stress-layout, viewport, walk, network, search
//   The panel under it          details, overview, request-view, change, backup-view, tap-view, share-view,
//                               part-view, prgraph
//   The side                    chart, tabs, request-list, event-list, rows, form, explain
//   Shared                      dom, widgets, dialogs, format, prices

import { EventList, EVENTS_SHOWN } from "./event-list.js";
import { ApiError, get } from "./api.js";
import { Chart } from "./chart.js";
import { showFailure, showStream } from "./connection-status.js";
import { Details } from "./details.js";
import { byId } from "./dom.js";
import { follow } from "./event-stream.js";
import { offerEnds, startExplain } from "./explain.js";
import { offerChoices, startForm } from "./form.js";
import { NetworkMap } from "./map.js";
import { showLeader } from "./leader.js";
import { indexNetwork } from "./network.js";
import { startPrices } from "./prices.js";
import { throttled } from "./throttle.js";
import { RequestList } from "./request-list.js";
import { caller, readCaller } from "./role.js";
import { offerNames, startSearch } from "./search.js";
import { showSize, showSummary } from "./summary.js";
import { openTab, startTabs } from "./tabs.js";

// The bound, the switches' state and a request's counters change with no event, so they are read on a timer.
const POLL = 2000; // milliseconds
// So can a learning policy's prices, and with them the reasons.
const FULL_READING = 15_000;

const page = {
  map: new NetworkMap((part) => details.choose(part && { type: part.type, id: part.id })),
  network: null,
  status: null,
  onChoice: () => lists.get(openTab())?.rows.mark(details.choice),
  onChange,
};
const details = new Details(page);
const chart = new Chart();
const eventList = new EventList();
const lists = new Map([
  ["standby", new RequestList("standby", onTurn)],
  ["accepted", new RequestList("accepted", onTurn)],
  ["activity", eventList],
]);
let freshUntil = 0;

async function readList() {
  await lists.get(openTab())?.refresh(page.status);
  page.onChoice();
}

async function readNetwork() {
  const network = indexNetwork(await get("network"));
  if (network.shape !== page.network?.shape) {
    for (const show of [showSize, offerChoices, offerEnds, offerNames]) show(network);
  }
  page.map.update(network);
  page.network = network;
}

async function read() {
  const status = await get("status");
  await readCaller();
  if (!page.status) {
    await chart.start(caller.name, status.time);
    listen(Math.max(0, status.last_event - EVENTS_SHOWN));
  }
  // Tenants hear of no outages, and neither a function's first probe nor its start or stop is an event.
  const version = (each) =>
    each && JSON.stringify([each.last_event, each.unchecked?.length, each.down, each.drained, each.standby_links, each.on_demand]);
  if (version(status) !== version(page.status)) freshUntil = 0;
  page.status = status;
  showSummary(status);
  showLeader(status);
  chart.add(status);
  if (document.hidden) return;
  const stale = performance.now() > freshUntil;
  if (stale) freshUntil = performance.now() + FULL_READING;
  await Promise.all([details.refresh(), stale && readNetwork(), stale && readList()]);
  details.draw();
}

function fail(error) {
  freshUntil = 0;
  chart.interrupt();
  showFailure(error);
  if (!(error instanceof ApiError)) reportError(error);
}

const refresh = throttled(() => read().then(() => showFailure(null), fail));

function onChange() {
  freshUntil = 0;
  refresh();
}

function onTurn() {
  if (page.status) readList().catch(fail);
}

function listen(lastId) {
  follow(lastId, {
    onEvents(events) {
      eventList.onEvents(events);
      details.onEvents(events);
      onChange();
    },
    onConnection(open) {
      showStream(open);
      refresh();
    },
  });
}

document.addEventListener("click", ({ target }) => {
  const { type, id } = target.closest("[data-type]")?.dataset ?? {};
  if (!type) return;
  if (byId("details").contains(target)) byId("details-title").focus(); // the button is about to go
  details.choose({ type, id });
});
startTabs(onTurn);
startPrices(onChange);
startSearch(page, (choice) => details.choose(choice));
startForm({
  onQuote(state) {
    if (state || details.choice?.type === "quote") details.choose(state && { type: "quote", state });
  },
  onSubmit: (id) => details.choose({ type: "request", id }),
});
startExplain((state) => details.choose({ type: "packet", state }));
setInterval(refresh, POLL);
refresh();
