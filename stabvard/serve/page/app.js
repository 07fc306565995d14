// Polls the API and fills the page. Outside text only ever becomes text nodes.

import { ESTIMATORS, drawSpectrum, drawStability, drawTrace } from "./charts.js";

const POLL_MS = 2000;
const NOISES = {
  2: "white PM", 1: "flicker PM", 0: "white FM", "-1": "flicker FM",
  "-2": "random-walk FM", "-3": "flicker-walk FM", "-4": "random-run FM",
};
const TONES = { ok: "good", pending: "warn", firing: "bad", error: "bad", insufficient_data: "unknown" };

const asked = new URLSearchParams(location.hash.slice(1));
const choice = { channel: asked.get("channel"), window: asked.get("window"), estimators: null, overlaid: new Set() };
const byId = (id) => document.getElementById(id);
const sci = (value, digits = 3) => (value === null ? "–" : value.toExponential(digits));
let newest = 0;

function make(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "onclick") node.addEventListener("click", () => { value(); refresh(); });
    else if (value !== null) node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

// Leaving what has not changed keeps the focus, and any text being selected.
function fill(id, children) {
  const old = byId(id).children;
  if (old.length !== children.length || children.some((child, i) => !child.isEqualNode(old[i]))) {
    byId(id).replaceChildren(...children);
  }
}

async function get(path) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

const query = (name, window) => `${encodeURIComponent(name)}?window=${encodeURIComponent(window)}`;
const toggle = (set, item) => set.delete(item) || set.add(item);

function health(channel) {
  const firing = channel.alerts.filter((alert) => alert.state === "firing").map((alert) => alert.alert);
  if (firing.length) return ["bad", `firing: ${firing.join(", ")}`];
  if (!channel.up) return ["unknown", "waiting for samples"];
  return channel.warnings.length ? ["warn", "up, with warnings"] : ["good", "up"];
}

function showOverview({ channels, sources, store }) {
  fill("channels", channels.map((channel) => {
    const [tone, text] = health(channel);
    const chosen = channel.name === choice.channel;
    const overlay = make("input", {
      type: "checkbox",
      "aria-label": `Overlay ${channel.name}`,
      checked: choice.overlaid.has(channel.name) ? "" : null,
      onclick: () => toggle(choice.overlaid, channel.name),
    });
    return make("li", { class: chosen ? "chosen" : null },
      make("button", { onclick: () => { choice.channel = channel.name; } },
        make("b", {}, channel.name), make("span", { class: tone }, text)),
      chosen ? "" : make("label", {}, overlay, "overlay"));
  }));
  fill("service", [
    ...sources.map((source) => make("li", { class: source.up ? "good" : "bad" },
      `${source.name} (${source.kind})${source.up ? "" : `: ${source.problem ?? "connecting"}`}`)),
    make("li", { class: store.problem ? "bad" : "good" }, `store${store.problem ? `: ${store.problem}` : ""}`),
  ]);
}

function choices(id, names, isOn, pick) {
  fill(id, names.map((name) => make("button", { "aria-pressed": isOn(name), onclick: () => pick(name) }, name)));
}

function emptyText(channel, report, sources) {
  const source = sources.find((own) => own.name === channel.source);
  const rejected = Object.entries(channel.rejected).map(([reason, count]) => `${count} ${reason}`);
  if (report.samples) return `${report.samples} sample(s) so far. The curve starts with the third in a row.`;
  if (source && !source.up) return `No samples yet: source ${source.name} is down (${source.problem ?? "connecting"}).`;
  if (rejected.length) return `Data is arriving, but is rejected (${rejected.join(", ")}). The log shows an example.`;
  return "No samples yet. Check that the instrument is sending, and the channel's topic, format and select.";
}

function showFacts(channel, report) {
  const uncertain = (value) => (value === null ? "" : `± ${sci(value, 1)}`);
  const first = report.points.find((point) => point.reliable);
  fill("facts", [
    [first ? `${first.estimator} at ${first.tau} s` : "Deviation", sci(first?.value ?? null), NOISES[first?.alpha] ?? ""],
    ["Frequency offset", sci(report.frequency_offset, 2), uncertain(report.frequency_offset_uncertainty)],
    ["Drift per day", sci(report.drift_per_day, 2), uncertain(report.drift_per_day_uncertainty)],
    [`Samples (${(100 * report.fill_ratio).toFixed(0)} % full)`, report.samples.toLocaleString("en"),
      `${report.missing} missing, ${report.rejected} rejected, ${channel.outliers} outliers`],
  ].map(([name, value, more]) => make("div", {}, make("dt", {}, name), make("dd", {}, value, make("small", {}, more)))));
}

// What the record holds beside a plain sum of power laws.
function showCharacter(report) {
  const remarks = report.lines.map((line) =>
    `Periodic disturbance: every ${Number(line.period.toPrecision(4))} s, ` +
    `peak ${sci(line.amplitude, 2)} ± ${sci(line.amplitude_uncertainty, 0)}`);
  if (report.noise_model_taus) {
    remarks.push(`A sum of power laws describes this record only from ${report.noise_model_taus.join(" s to ")} s.`);
  }
  if (report.points.some((point) => point.edf_source === "scatter")) {
    remarks.push("It scatters more than its noise model allows, so the bounds are wider where the edf has a *.");
  }
  fill("character", remarks.map((remark) => make("li", {}, remark)));
}

function showValues(report, estimators) {
  fill("values", report.points.filter((p) => estimators.includes(p.estimator)).map((p) => {
    const value = p.value === null ? "unresolved" : sci(p.value, 4) + (p.reliable ? "" : " (unreliable)");
    const edf = p.edf === null ? "–" : p.edf.toFixed(p.edf < 100 ? 1 : 0) + (p.edf_source === "scatter" ? "*" : "");
    const cells = [p.estimator, p.tau, value, sci(p.lower), sci(p.upper), edf, NOISES[p.alpha] ?? "–", p.terms];
    return make("tr", { class: p.reliable ? null : "unreliable" }, ...cells.map((cell) => make("td", {}, cell)));
  }));
}

function showAlerts(channel, changes) {
  const line = (alert) => `${alert.alert}, ${alert.state.replace("_", " ")}: ${alert.message}`;
  fill("alerts", channel.alerts.map((alert) => make("li", { class: TONES[alert.state] }, line(alert))));
  fill("changes", changes.toReversed().map((change) =>
    make("li", {}, make("time", {}, new Date(change.time * 1000).toLocaleString()), ` ${line(change)}`)));
  fill("notices", [
    ...channel.alerts.filter((a) => a.state === "firing").map((a) => make("li", { class: "bad" }, line(a))),
    ...channel.warnings.map((warning) => make("li", { class: "warn" }, warning)),
  ]);
}

function showChannel(channel, reports, trace, sources) {
  const [report] = reports;
  if (!channel.estimators.some((name) => choice.estimators?.has(name))) {
    const masked = report.masks.map((mask) => mask.estimator);
    choice.estimators = new Set([...channel.estimators.slice(0, 2), ...masked]);
  }
  const estimators = channel.estimators.filter((name) => choice.estimators.has(name));
  byId("name").textContent = channel.name;
  choices("windows", channel.windows, (name) => name === choice.window, (name) => { choice.window = name; });
  choices("estimators", channel.estimators, (n) => choice.estimators.has(n), (n) => toggle(choice.estimators, n));
  byId("csv").href = `api/v1/channels/${query(channel.name, choice.window)}&format=csv`;
  byId("csv").download = `${channel.name}-${choice.window}.csv`;
  showAlerts(channel, trace.changes);
  byId("empty").textContent = emptyText(channel, report, sources);
  byId("empty").hidden = report.points.length > 0;
  byId("results").hidden = byId("csv").hidden = report.points.length === 0;
  if (!report.points.length) return;
  showFacts(channel, report);
  showCharacter(report);
  showValues(report, estimators);
  const revision = `${reports.map((own) => own.channel)} ${choice.window}`;
  for (const [id, inSeconds] of [["sigma", false], ["time-error", true]]) {
    const own = estimators.filter((name) => ESTIMATORS[name].in_seconds === inSeconds);
    byId(id).hidden = own.length === 0;
    if (own.length) drawStability(id, reports, own, revision);
  }
  // A three-cornered hat has no samples of its own.
  for (const id of ["phase", "frequency", "spectrum"]) byId(id).parentElement.hidden = !trace.time.length;
  if (!trace.time.length) return;
  drawTrace("phase", trace, "Phase (s)", revision);
  drawTrace("frequency", trace, "Fractional frequency", revision);
  drawSpectrum(report, revision);
}

async function update(isNewest) {
  const overview = await get("channels");
  if (!isNewest()) return;
  Object.assign(ESTIMATORS, overview.estimators);
  const channel = overview.channels.find((own) => own.name === choice.channel) ?? overview.channels[0];
  choice.channel = channel?.name ?? choice.channel;
  showOverview(overview);
  if (!channel) {
    byId("results").hidden = true;
    byId("empty").hidden = false;
    byId("empty").textContent = "No channels yet. One appears when a reading arrives on a wildcard topic.";
    return;
  }
  const windowOf = (own) => (own.windows.includes(choice.window) ? choice.window : own.windows.at(-1));
  choice.window = windowOf(channel);
  const others = overview.channels.filter((own) => own !== channel && choice.overlaid.has(own.name));
  const [trace, ...reports] = await Promise.all([
    get(`traces/${query(channel.name, choice.window)}`),
    ...[channel, ...others].map((own) => get(`channels/${query(own.name, windowOf(own))}`)),
  ]);
  if (!isNewest()) return;
  history.replaceState(null, "", `#${new URLSearchParams({ channel: channel.name, window: choice.window })}`);
  showChannel(channel, reports, trace, overview.sources);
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

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
