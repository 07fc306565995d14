// What the viewer has picked. The address keeps all of it, so that a view can be sent on.

const LISTS = ["estimators", "overlaid"];
export const choice = {};
export const changed = new EventTarget();

function read() {
  const asked = new URLSearchParams(location.hash.slice(1));
  for (const key of ["view", "channel", "window", "less", "from", "to"]) choice[key] = asked.get(key);
  for (const key of LISTS) choice[key] = new Set(asked.getAll(key));
}

export function remember() {
  const pairs = Object.entries(choice).flatMap(([key, value]) =>
    (LISTS.includes(key) ? [...value].map((item) => [key, item]) : [[key, value]]));
  history.replaceState(null, "", `#${new URLSearchParams(pairs.filter(([, value]) => value !== null))}`);
}

export function pick(changes = {}) {
  Object.assign(choice, changes);
  changed.dispatchEvent(new Event("change"));
}

export function toggle(key, item) {
  if (!choice[key].delete(item)) choice[key].add(item);
  pick();
}

export const openChannel = (name) => pick({ view: null, channel: name, from: null, to: null });

read();
addEventListener("hashchange", () => { read(); pick(); });
