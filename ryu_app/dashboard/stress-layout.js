// Places a graph so that distances on the page follow distances in hops.
// The method is Zheng, Pawar and Goodman's "Graph Drawing by Stochastic Gradient Descent", with a fixed seed.

const ROUNDS = 30;
const LAST_STEP = 0.02;
const MOST_TERMS = 150_000; // past this, nodes keep their distances only to pivots and to their neighbourhood
const NEIGHBOURHOOD = 30;

function seeded() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}

/** Returns the hops to each of the `most` nodes nearest to `start`, nearest first. */
function hopsFrom(start, neighbours, most = Infinity) {
  const hops = new Map([[start, 0]]);
  for (const [node, distance] of hops) {
    if (hops.size > most) break;
    for (const next of neighbours[node]) if (!hops.has(next)) hops.set(next, distance + 1);
  }
  return hops;
}

/** Returns the wanted distances, flat: a, b, hops, and whether b moves too. */
function termsOf(neighbours) {
  const size = neighbours.length;
  const exact = (size * size) / 2 <= MOST_TERMS;
  const terms = [];
  const toPivots = new Array(size).fill(Infinity);
  for (let pivots = 0; pivots < (exact ? size : Math.max(30, MOST_TERMS / size)); pivots++) {
    const pivot = exact ? pivots : toPivots.indexOf(toPivots.reduce((a, b) => Math.max(a, b)));
    const hops = hopsFrom(pivot, neighbours);
    const apart = Math.max([...hops.values()].pop(), Math.sqrt(size) >> 1) + 1; // for what no path reaches
    for (let node = exact ? pivot + 1 : 0; node < size; node++) {
      const distance = hops.get(node) ?? apart;
      toPivots[node] = Math.min(toPivots[node], distance);
      if (node !== pivot) terms.push(node, pivot, distance, +exact);
    }
  }
  for (let node = 0; !exact && node < size; node++) {
    for (const [near, hops] of hopsFrom(node, neighbours, NEIGHBOURHOOD)) if (hops) terms.push(node, near, hops, 1);
  }
  return new Int32Array(terms);
}

/** Shuffles the terms in place, once: reading them in order afterwards is several times quicker than at random. */
function shuffle(terms, random) {
  for (let last = terms.length - 4; last > 0; last -= 4) {
    const drawn = 4 * Math.floor(random() * (last / 4 + 1));
    for (let field = 0; field < 4; field++) {
      const kept = terms[last + field];
      terms[last + field] = terms[drawn + field];
      terms[drawn + field] = kept;
    }
  }
}

/** Moves each pair towards its wanted distance; the further apart they belong, the less. */
function relax(x, y, terms, step) {
  for (let term = 0; term < terms.length; term += 4) {
    const a = terms[term];
    const b = terms[term + 1];
    const hops = terms[term + 2];
    const dx = x[a] - x[b];
    const dy = y[a] - y[b];
    const pull = (Math.min(1, step / (hops * hops)) * (1 - hops / (Math.sqrt(dx * dx + dy * dy) || hops))) / 2;
    x[a] -= pull * dx;
    y[a] -= pull * dy;
    x[b] += pull * dx * terms[term + 3];
    y[b] += pull * dy * terms[term + 3];
  }
}

/** Returns a point for each node, in units of one hop. `neighbours[i]` holds the indices next to node i. */
export function stressLayout(neighbours) {
  const random = seeded();
  const [x, y] = [Float64Array.from(neighbours, random), Float64Array.from(neighbours, random)];
  const terms = termsOf(neighbours);
  shuffle(terms, random);
  let furthest = 1;
  for (let term = 0; term < terms.length; term += 4) furthest = Math.max(furthest, terms[term + 2]);
  for (let round = 0; round < ROUNDS; round++) {
    relax(x, y, terms, furthest ** 2 * (LAST_STEP / furthest ** 2) ** (round / (ROUNDS - 1)));
  }
  return neighbours.map((_, node) => ({ x: x[node], y: y[node] }));
}
