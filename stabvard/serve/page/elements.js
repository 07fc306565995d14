// Small helpers. Outside text only ever becomes text nodes.

// What the API says of each estimator, by name.
export const ESTIMATORS = {};

export const byId = (id) => document.getElementById(id);
export const sci = (value, digits = 3) => (value === null ? "–" : value.toExponential(digits));
export const moment = (unixTime) => new Date(unixTime * 1000).toLocaleString();

export function make(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "onclick") node.addEventListener("click", value);
    else if (value !== null) node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

// Leaving what has not changed keeps the focus, and any text being selected.
export function fill(id, children) {
  const old = [...byId(id).children];
  if (old.length !== children.length) byId(id).replaceChildren(...children);
  else children.forEach((child, index) => child.isEqualNode(old[index]) || old[index].replaceWith(child));
}

// Down to the second digit of its uncertainty.
export function known(value, uncertainty) {
  if (!value || !uncertainty) return sci(value);
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(uncertainty)) + 1;
  return sci(value, Math.min(Math.max(digits, 0), 15));
}

export const plusMinus = (value, uncertainty) =>
  known(value, uncertainty) + (uncertainty ? ` ± ${sci(uncertainty, 1)}` : "");
const halfWidth = (point) => (point.upper === null ? null : (point.upper - point.lower) / 2);

const SMALL_TIMES = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"], [1e-9, "ns"], [1e-12, "ps"], [1e-15, "fs"]];

// A time error, as 14.9 ns.
export function smallTime(seconds, digits = 4) {
  if (seconds === null) return "–";
  const rounded = Number(seconds.toPrecision(digits));
  const [size, unit] = SMALL_TIMES.find(([least]) => Math.abs(rounded) >= least) ?? SMALL_TIMES[seconds ? 5 : 0];
  return `${Number((rounded / size).toPrecision(digits))} ${unit}`;
}

// A time down to the second digit of its uncertainty.
export function knownTime(seconds, uncertainty) {
  if (!seconds || !uncertainty) return smallTime(seconds);
  const digits = Math.floor(Math.log10(Math.abs(seconds))) - Math.floor(Math.log10(uncertainty)) + 2;
  return smallTime(seconds, Math.min(Math.max(digits, 1), 15));
}

// A point's value or one of its bounds.
export function deviation(point, value) {
  const uncertainty = halfWidth(point) ?? (point.reliable ? null : point.value);
  return (ESTIMATORS[point.estimator].in_seconds ? knownTime : known)(value, uncertainty);
}

export const eventText = ({ type, alert, state, message }) =>
  (type === "alert" ? `${alert}, ${state}: ${message}` : `${type}: ${message}`);

export function eventTone({ type, state }) {
  if (type === "alert") return { resolved: "good", noted: "warn" }[state] ?? "bad";
  if (["note", "exclusion", "accept", "import"].includes(type)) return "note";
  return ["step", "lock", "outage"].includes(type) ? "warn" : "unknown";
}

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([own]) => seconds >= own) ?? [1, "s"];
  return `${Number((seconds / size).toPrecision(seconds / size >= 100 ? 4 : 2))} ${unit}`;
}
