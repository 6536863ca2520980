// Places a graph so that distances on the page follow distances in hops.
// The method is Zheng, Pawar and Goodman's "Graph Drawing by Stochastic Gradient Descent", with a fixed seed.

const ROUNDS = 30;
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
    const apart = Math.max([...hops.values()].pop(), Math.sqrt(size) / 2) + 1; // for what no path reaches
    for (let node = exact ? pivot + 1 : 0; node < size; node++) {
      const distance = hops.get(node) ?? apart;
      toPivots[node] = Math.min(toPivots[node], distance);
      if (node !== pivot) terms.push(node, pivot, distance, +exact);
    }
  }
  for (let node = 0; !exact && node < size; node++) {
    for (const [near, hops] of hopsFrom(node, neighbours, NEIGHBOURHOOD)) if (hops) terms.push(node, near, hops, 1);
  }
  return Float32Array.from(terms);
}

/** Returns a point for each node, in units of one hop. `neighbours[i]` holds the indices next to node i. */
export function stressLayout(neighbours) {
  const random = seeded();
  const points = neighbours.map(() => ({ x: random(), y: random() }));
  const terms = termsOf(neighbours);
  const order = Uint32Array.from({ length: terms.length / 4 }, (_, index) => 4 * index);
  const firstStep = order.reduce((most, term) => Math.max(most, terms[term + 2]), 1) ** 2;
  for (let round = 0; round < ROUNDS; round++) {
    const step = firstStep * (0.02 / firstStep) ** (round / (ROUNDS - 1));
    for (let left = order.length; left > 0; left--) {
      const drawn = Math.floor(random() * left);
      const term = order[drawn];
      order[drawn] = order[left - 1];
      order[left - 1] = term;
      const a = points[terms[term]];
      const b = points[terms[term + 1]];
      const hops = terms[term + 2];
      const dx = a.x - b.x;
      const dy = a.y - b.y;
      const pull = (Math.min(1, step / (hops * hops)) * (1 - hops / (Math.sqrt(dx * dx + dy * dy) || hops))) / 2;
      a.x -= pull * dx;
      a.y -= pull * dy;
      b.x += pull * dx * terms[term + 3];
      b.y += pull * dy * terms[term + 3];
    }
  }
  return points;
}
