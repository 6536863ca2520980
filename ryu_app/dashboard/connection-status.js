// Says whether what the page shows is live.

import { byId, fill } from "./dom.js";

const PATIENCE = 4000; // milliseconds in which calls wait and none is answered
const LABELS = { lost: "Reconnecting", silent: "Not answering", live: "Live", connecting: "Connecting" };

let streaming = null; // unknown until the stream first opens or fails
let failure = null;
let silent = false;
let callsUnderWay = 0;
let watchdog;

function state() {
  if (failure || streaming === false) return "lost";
  if (silent) return "silent";
  return streaming ? "live" : "connecting";
}

function show() {
  const trouble = failure?.message ?? (silent && "The controller has not answered for some seconds.");
  byId("connection").dataset.state = state();
  fill(byId("connection"), LABELS[state()]);
  byId("trouble").hidden = !trouble;
  fill(byId("trouble"), trouble && `${trouble} What you see may be out of date. Trying again.`);
}

function showSilence(isSilent) {
  silent = isSilent;
  show();
}

function restartWatchdog() {
  clearTimeout(watchdog);
  if (callsUnderWay) watchdog = setTimeout(showSilence, PATIENCE, true);
}

/** Returns the result of `call`. A frozen controller breaks no connection, so only the wait gives it away. */
export async function watchCall(call) {
  callsUnderWay += 1;
  if (callsUnderWay === 1) restartWatchdog();
  try {
    const response = await call;
    showSilence(false);
    return response;
  } finally {
    callsUnderWay -= 1;
    restartWatchdog();
  }
}

export function showStream(open) {
  streaming = open;
  show();
}

/** Shows why the last reading failed, or with null that it did not. */
export function showFailure(error) {
  failure = error;
  show();
}
