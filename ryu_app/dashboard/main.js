// Wires the page together. Events only say that something changed; what is shown is always read afresh.
//
//   Talking to the controller   api, answers, event-stream, token, role, history, usage, throttle, storage
//   The header                  summary, connection-status, banners
//   The map                     map, map-style, layout, stress-layout, viewport, walk, network, search
//   The panel under it          details, sight, overview, request-view, part-view, prgraph, and a view for each feature
//   Making changes              form, change, drain
//   The side                    chart, tabs, request-list, event-list, rows, explain
//   Shared                      dom, widgets, dialogs, messages, format, prices

import { EventList, EVENTS_SHOWN } from "./event-list.js";
import { refreshAnswers } from "./answers.js";
import { ApiError, get } from "./api.js";
import { showBanners } from "./banners.js";
import { Chart } from "./chart.js";
import { showFailure, showStream } from "./connection-status.js";
import { Details } from "./details.js";
import { follow } from "./event-stream.js";
import { offerEnds, startExplain } from "./explain.js";
import { offerChoices, startForm } from "./form.js";
import { NetworkMap } from "./map.js";
import { indexNetwork } from "./network.js";
import { startPrices } from "./prices.js";
import { throttled } from "./throttle.js";
import { RequestList } from "./request-list.js";
import { caller, readCaller } from "./role.js";
import { offerNames, startSearch } from "./search.js";
import { showSize, showSummary } from "./summary.js";
import { openTab, startTabs } from "./tabs.js";
import { readUsage } from "./usage.js";

// The bound, the switches' state and a request's counters change with no event, so they are read on a timer.
const POLL = 2000; // milliseconds
// So can a learning policy's prices, and with them the reasons.
const FULL_READING = 15_000;
const DISPLACED_NAMED = 20;

const page = {
  map: new NetworkMap((part) => details.choose(part && { type: part.type, id: part.id })),
  network: null,
  status: null,
  waiting: [],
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

async function readDisplaced() {
  page.waiting = page.status.displaced ? (await get(`standby?limit=${DISPLACED_NAMED}`)).requests : [];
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
  showBanners(status);
  chart.add(status);
  if (document.hidden) return;
  const stale = performance.now() > freshUntil;
  if (stale) freshUntil = performance.now() + FULL_READING;
  refreshAnswers(stale);
  const chosen = details.choice?.type === "request" && details.choice.id;
  const readings = stale ? [readNetwork(), readList(), readDisplaced()] : [];
  const [measured] = await Promise.all([readUsage(status, page.network, chosen), details.refresh(stale), ...readings]);
  if (measured) page.map.update(page.network);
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
      for (const each of [eventList, details, chart]) each.onEvents(events);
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
  if (type) details.choose({ type, id });
});
startTabs(onTurn);
startPrices(onChange);
startSearch(page, details);
startForm(details);
startExplain(details);
setInterval(refresh, POLL);
refresh();
