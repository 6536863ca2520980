// Numbers and names as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const figures = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const exact = new Intl.NumberFormat("en", { maximumSignificantDigits: 15 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const time = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" });
const day = new Intl.DateTimeFormat("en", { month: "short", day: "numeric" });

export const number = (value) => (value >= 1000 ? whole : figures).format(value);
export const compact = (value) => short.format(value);
export const clock = (seconds) => time.format(seconds * 1000);
export const count = (many, one, more = `${one}s`) => `${number(many)} ${many === 1 ? one : more}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
export const rate = (mbits) => (mbits >= 1000 ? `${number(mbits / 1000)} Gbit/s` : `${number(mbits)} Mbit/s`);
/** Returns a measured rate. It has no more digits than it deserves, and only nothing at all reads 0. */
export const measuredRate = (mbits) => (mbits > 0 && mbits < 0.01 ? "<0.01 Mbit/s" : rate(Number(mbits.toPrecision(3))));
export const duration = (ms) => `${number(ms)} ms`;

/** Returns a time, with its day unless that is today. */
export const moment = (seconds) =>
  (day.format(seconds * 1000) === day.format() ? "" : `${day.format(seconds * 1000)} `) + clock(seconds);

/** Rounds down, so that only what is full reads 100%. */
export const percent = (share) => (share > 0 && share < 0.01 ? "<1%" : `${Math.floor(share * 100 + 1e-9)}%`);

/** Returns the first few of `names`, and how many more there are. */
export function some(names, most = 5) {
  const rest = names.length - most;
  return names.slice(0, most).join(", ") + (rest > 0 ? ` and ${number(rest)} more` : "");
}

/** Cuts a name to what a drawing has room for. */
export function clip(name, most = 24) {
  const letters = [...name];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : name;
}

const PROTOCOLS = { 1: "icmp", 6: "tcp", 17: "udp", 132: "sctp" };

const protocolText = (protocol) => (typeof protocol === "number" ? (PROTOCOLS[protocol] ?? `protocol ${protocol}`) : protocol);
const portsText = (ports) => [...new Set([ports].flat())].join("-");

/** Returns a match in words. A request's document has protocols as numbers, and one range of ports as [low, high]. */
export function traffic({ protocol, src_port, dst_port, dscp, ip_version, src_ip, dst_ip }) {
  const either = (value, text = String) => [value].flat().map(text).join(" or ");
  const words = [
    ip_version && `IPv${ip_version}`,
    src_ip && `from ${either(src_ip)}`,
    dst_ip && `to ${either(dst_ip)}`,
    protocol !== undefined && either(protocol, protocolText),
    src_port && `from port ${portsText(src_port)}`,
    dst_port && `to port ${portsText(dst_port)}`,
    dscp !== undefined && `DSCP ${dscp}`,
  ];
  return words.filter(Boolean).join(" ") || "all IP";
}

const UNITS = { bandwidth: " Mbit/s", reply_bandwidth: " Mbit/s", load: " Mbit/s", max_delay: " ms", ttl: " s" };

/** Returns the value of any key of a request, as people read it. */
export function valueText(key, value) {
  if (value === null || value === undefined) return "none";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "number") return exact.format(value) + (UNITS[key] ?? "");
  if (typeof value === "string") return value;
  if (key === "match") return traffic(value);
  if (Array.isArray(value)) return value.map((each) => valueText(key, each)).join(key === "chain" ? " " : ", ");
  return key === "load" ? Object.entries(value).map(([name, each]) => `${name} ${valueText(key, each)}`).join(", ") : JSON.stringify(value);
}

/** Returns a realization in one line: its hosts, and each function with its server. */
export function itinerary({ stops, segments, taps = [] }) {
  if (!segments.length) return "drops what it matches";
  const places = stops.map((stop) => (stop.function ? `${stop.function} on ${stop.node}` : stop.node));
  const copies = taps.map((tap) => (tap.node ? `, copy to ${tap.function} on ${tap.node}` : `, ${tap.function} missing`));
  return places.join(" → ") + copies.join("");
}

/** Returns what stands for each pr-vertex on a realization's path, in order. A tap has no `stage`. */
export function visits({ stops, segments, taps = [] }) {
  return stops.flatMap((stop, stage) => [
    { ...stop, stage, onward: segments[stage]?.demand },
    ...taps.filter(({ segment }) => segment === stage).map((tap) => ({ ...tap, onward: segments[stage].demand })),
  ]);
}
