// Says whether what the page shows is live.

import { byId, fill } from "./dom.js";

let streaming = null; // unknown until the stream first opens or fails
let failure = null;

function show() {
  const state = failure || streaming === false ? "lost" : streaming ? "live" : "connecting";
  byId("connection").dataset.state = state;
  fill(byId("connection"), { lost: "Reconnecting", live: "Live", connecting: "Connecting" }[state]);
  byId("trouble").hidden = !failure;
  fill(byId("trouble"), failure && `${failure.message} What you see may be out of date. Trying again.`);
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
