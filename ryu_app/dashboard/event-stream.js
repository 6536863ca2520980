// Follows /v1/events. EventSource cannot send a bearer token, so the stream is read through fetch.

import { respond } from "./api.js";
import { sleep } from "./throttle.js";

const IDLE_TIMEOUT = 45_000; // milliseconds without even a keepalive, after which the stream counts as dead
const LONGEST_PAUSE = 2000;

/** Yields, for each chunk that arrives, the frames that it completes, as Maps of their fields. */
async function* frames(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const blocks = (rest + chunk.value).split(/\r?\n\r?\n/);
    rest = blocks.pop();
    yield blocks.map((block) => new Map([...block.matchAll(/^(\w+): ?(.*)$/gm)].map((field) => field.slice(1))));
  }
}

const untilVisible = () =>
  document.hidden && new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));

/**
 * Hands every event after `lastId` to `onEvents`, for ever, resuming after each break.
 * Every try names an event to start after, so a stream that breaks before its first one loses nothing.
 * `onConnection` hears true when the stream opens, and false when it breaks.
 */
export async function follow(lastId, { onEvents, onConnection }) {
  for (let pause = 250; ; pause = Math.min(2 * pause, LONGEST_PAUSE)) {
    await untilVisible();
    const stream = new AbortController();
    const stop = () => stream.abort();
    let watchdog = setTimeout(stop, IDLE_TIMEOUT);
    // A browser opens only six connections to one server, so tabs in the background give theirs up.
    document.addEventListener("visibilitychange", stop, { signal: stream.signal });
    try {
      const response = await respond("events", { headers: { "Last-Event-ID": lastId }, signal: stream.signal });
      onConnection(true);
      for await (const batch of frames(response)) {
        clearTimeout(watchdog);
        watchdog = setTimeout(stop, IDLE_TIMEOUT);
        pause = 250;
        const events = batch.filter((frame) => frame.has("data"));
        lastId = batch.findLast((frame) => frame.has("id"))?.get("id") ?? lastId;
        if (events.length) onEvents(events.map((f) => ({ type: f.get("event"), ...JSON.parse(f.get("data")) })));
      }
    } catch {
      // However it broke, the cure is to connect again.
    }
    clearTimeout(watchdog);
    stop();
    if (!document.hidden) onConnection(false);
    await sleep(pause);
  }
}
