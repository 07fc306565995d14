// Polls the API, and shows the view that the address names.

import { chosenEstimators, query, showChannel } from "./channel.js";
import { changed, choice, pick, remember } from "./choice.js";
import { ESTIMATORS, byId } from "./elements.js";
import { showOverview, showSide } from "./overview.js";

const POLL_MS = 2000;
const HISTORY_MS = 60000;
const MOST_EVENTS = 200;
const fromThePast = {};
let newest = 0;
let isDragging = false; // drawing a plot anew would end the drag

async function get(path, timeout = 15000) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(timeout) });
  if (!response.ok) throw new Error((await response.json().catch(() => ({}))).error ?? `HTTP ${response.status}`);
  return response.json();
}

// The store is slow to answer, so the page goes on meanwhile with the last answer, or with none.
function stored(kind, path, lasts) {
  const old = fromThePast[kind]?.path === path ? fromThePast[kind] : null;
  if (!old || Date.now() > old.until) {
    const own = fromThePast[kind] = { path, answer: old?.answer, until: Infinity };
    get(path, 120000).catch((error) => ({ error: error.message })).then((answer) => {
      Object.assign(own, { answer, until: Date.now() + (answer.error ? 5 * POLL_MS : lasts) });
      refresh();
    });
  }
  return fromThePast[kind].answer;
}

function pastOf(channel, report) {
  const [estimator] = chosenEstimators(channel, report);
  const name = encodeURIComponent(channel.name);
  if (!estimator || report.samples < 200) return {};
  const interval = new URLSearchParams({ from: choice.from, to: choice.to });
  return {
    stretch: choice.from ? stored("stretch", `channels/${name}?${interval}`, Infinity) : null,
    history: stored("history", `history/${name}?estimator=${estimator}`, HISTORY_MS),
  };
}

async function update(isNewest) {
  const overview = await get("channels");
  if (!isNewest()) return;
  Object.assign(ESTIMATORS, overview.estimators);
  overview.channels.sort((a, b) => (a.input === "environment") - (b.input === "environment"));
  if (!choice.channel && overview.channels.length > 1) choice.view = "overview";
  const channel = overview.channels.find((own) => own.name === choice.channel) ?? overview.channels[0];
  const showsAll = choice.view === "overview";
  choice.channel = channel?.name ?? choice.channel;
  byId("overview").hidden = !showsAll;
  byId("channel").hidden = showsAll;
  byId("all").setAttribute("aria-pressed", showsAll);
  showSide(overview);
  if (showsAll) {
    showOverview(overview);
    remember();
    return;
  }
  if (!channel) {
    byId("results").hidden = true;
    byId("empty").hidden = false;
    byId("empty").textContent = "No channels yet. One appears when a reading arrives on a wildcard topic.";
    return;
  }
  const windowOf = (own) => (own.windows.includes(choice.window) ? choice.window : own.windows.at(-1));
  choice.window = windowOf(channel);
  const others = overview.channels.filter((own) => own !== channel && choice.overlaid.has(own.name));
  // The empty name stands for the events of the whole daemon.
  const asked = new URLSearchParams([["channel", channel.name], ["channel", ""], ["limit", MOST_EVENTS]]);
  const [{ events }, trace, ...reports] = await Promise.all([
    get(`events?${asked}`).catch(() => ({ events: [] })), // a failing disk must not stop the live view
    get(`traces/${query(channel.name, choice.window)}`),
    ...[channel, ...others].map((own) => get(`channels/${query(own.name, windowOf(own))}`)),
  ]);
  if (!isNewest() || isDragging) return;
  showChannel(channel, { reports, trace, events, sources: overview.sources, ...pastOf(channel, reports[0]) });
  remember();
}

async function refresh() {
  const own = ++newest;
  try {
    await update(() => own === newest);
    byId("updated").className = "";
    byId("updated").textContent = `updated ${new Date().toLocaleTimeString()}`;
  } catch (error) {
    byId("updated").className = "bad";
    byId("updated").textContent = `Not up to date: ${error.message}`;
  }
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
function applyTheme() {
  document.documentElement.dataset.theme = localStorage.theme ?? (prefersDark.matches ? "dark" : "light");
}
prefersDark.addEventListener("change", applyTheme);
byId("theme").addEventListener("click", () => {
  localStorage.theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  applyTheme();
  refresh();
});
applyTheme();
addEventListener("pointerdown", ({ target }) => { isDragging = Boolean(target.closest?.(".plot")); }, true);
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => { isDragging = false; }, true);
changed.addEventListener("change", refresh);
byId("filter").addEventListener("input", refresh);
byId("all").addEventListener("click", () => pick({ view: "overview" }));
byId("clear").addEventListener("click", () => pick({ from: null, to: null }));

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
