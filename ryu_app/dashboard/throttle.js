// Turns any number of calls for a refresh into a rate that neither the page nor the controller feels.

const SHORTEST_REST = 500; // milliseconds
const LONGEST_REST = 5000;
const REST_PER_WORK = 4;

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/**
 * Returns a function that asks for `work`, which must not throw. It runs at once if it is rested, and
 * otherwise once more after its rest, so the last call is never lost. Slower work rests longer.
 */
export function throttled(work) {
  let wanted = false;
  let running = false;
  let tookBefore = 0;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    while (wanted) {
      wanted = false;
      const started = performance.now();
      await work();
      const took = performance.now() - started;
      const usual = Math.min(took, tookBefore); // one slow run, such as the first layout, says nothing of the next
      tookBefore = took;
      await sleep(Math.min(Math.max(SHORTEST_REST, REST_PER_WORK * usual), LONGEST_REST));
    }
    running = false;
  };
}
