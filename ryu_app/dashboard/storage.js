// What outlives a reload of the tab. A browser may refuse storage; the page then works without it.

export function recall(key, fallback) {
  try {
    return JSON.parse(sessionStorage.getItem(`pathfold.${key}`)) ?? fallback;
  } catch {
    return fallback;
  }
}

export function remember(key, value) {
  try {
    sessionStorage.setItem(`pathfold.${key}`, JSON.stringify(value));
  } catch {
    // The value lasts until the next reload.
  }
}
