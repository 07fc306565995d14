// One channel: its facts, curves, traces and alerts.

import { drawAgeing, drawHistory, drawSpectrum, drawStability, drawTrace } from "./charts.js";
import { choice, pick, toggle } from "./choice.js";
import {
  ESTIMATORS, byId, deviation, duration, eventText, eventTone, fill, known, knownTime, make, moment, plusMinus, sci,
  smallTime,
} from "./elements.js";
import { reading } from "./overview.js";

const NOISES = {
  2: "white PM", 1: "flicker PM", 0: "white FM", "-1": "flicker FM",
  "-2": "random-walk FM", "-3": "flicker-walk FM", "-4": "random-run FM",
};
const TONES = { ok: "good", pending: "warn", firing: "bad", error: "bad", insufficient_data: "unknown" };
const VERDICT_TONES = { pass: "good", fail: "bad", incomplete: "unknown" };
const LESS = { "as read": "phase", "less offset": "phase_less_offset", "less drift": "phase_less_drift" };

export const query = (name, window) => `${encodeURIComponent(name)}?window=${encodeURIComponent(window)}`;

function choices(id, names, isOn, choose) {
  fill(id, names.map((name) => make("button", { "aria-pressed": isOn(name), onclick: () => choose(name) }, name)));
}

function emptyText(channel, report, sources) {
  const source = sources.find((own) => own.name === channel.source);
  const rejected = Object.entries(channel.rejected).map(([reason, count]) => `${count} ${reason}`);
  if (channel.locked === false) return `The clock is not locked, so there is no curve. Its time error is ${smallTime(channel.phase)}.`;
  if (report.samples) return `${report.samples} sample(s) so far. The curve starts with the third in a row.`;
  if (source && !source.up) return `No samples yet: source ${source.name} is down (${source.problem ?? "connecting"}).`;
  if (rejected.length) return `Data is arriving, but is rejected (${rejected.join(", ")}). The log shows an example.`;
  return "No samples yet. Check that the instrument is sending, and the channel's topic, format and select.";
}

function showFacts(channel, report) {
  const uncertain = (name, value, uncertainty) =>
    [name, known(value, uncertainty), uncertainty ? `± ${sci(uncertainty, 1)}` : ""];
  const first = report.points.find((point) => point.reliable);
  const facts = [];
  if (report.phase) {
    const { last, mean, min, max } = report.phase;
    const lock = { true: ", locked", false: ", not locked" }[channel.locked] ?? "";
    facts.push([`Time error${lock}`, smallTime(channel.phase ?? last),
      `mean ${smallTime(mean)}, from ${smallTime(min, 3)} to ${smallTime(max, 3)}`]);
  }
  if (first) facts.push([`${first.estimator} at ${first.tau} s`, deviation(first, first.value), NOISES[first.alpha] ?? ""]);
  if (channel.input === "environment") {
    facts.push(["Reading", reading(channel), ""]);
  } else if (channel.has_samples) {
    facts.push(uncertain("Frequency offset", report.frequency_offset, report.frequency_offset_uncertainty));
    facts.push(uncertain("Drift per day, now", report.ageing.drift_per_day, report.ageing.drift_per_day_uncertainty));
  }
  facts.push([`Samples (${(100 * report.fill_ratio).toFixed(0)} % full)`, report.samples.toLocaleString("en"),
    `${report.missing} missing, ${report.rejected} rejected, ${channel.outliers} outliers`]);
  fill("facts", facts.map(([name, value, more]) =>
    make("div", {}, make("dt", {}, name), make("dd", {}, value, make("small", {}, more)))));
}

function checkRow(check) {
  const numbers = [...[check.value, check.limit, check.margin].map((time) => smallTime(time, 3)), check.tau ?? "–"];
  const verdict = check.verdict + (check.why ? `: ${check.why}` : "");
  return make("tr", {}, make("td", {}, check.name), ...numbers.map((cell) => make("td", {}, cell)),
    make("td", { class: `text ${VERDICT_TONES[check.verdict]}` }, verdict));
}

function showStandards(report) {
  const results = [...(report.compliance ? [{ ...report.compliance, window: report.window }] : []), ...report.standards];
  const headings = () => ["check", "value", "limit", "margin", "at τ (s)"].map((name) => make("th", {}, name));
  fill("standards", results.map(({ standard, window, verdict, checks }) => make("section", { class: "card" },
    make("div", { class: "bar" }, make("h3", {}, `${standard} over ${/^\d+s$/.test(window) ? duration(parseFloat(window)) : window}`), make("span", { class: VERDICT_TONES[verdict] }, verdict)),
    make("div", { class: "scroll" }, make("table", {},
      make("thead", {}, make("tr", {}, ...headings(), make("th", { class: "text" }, "verdict"))),
      make("tbody", {}, ...checks.map(checkRow)))))));
}

function placeInItsGroup({ group, role }, report) {
  if (!group) return [];
  if (role === "member") return [`This is a clock less the reference of group ${group}, whose own channels tell them apart.`];
  const unresolved = report.points.some((point) => !point.reliable);
  return [`This is ${role === "clock" ? "one clock" : "the reference"} of group ${group}, alone.` +
    (unresolved ? " At some taus it cannot be resolved from the others." : "")];
}

function ageingRemarks({ ageing, projections, drift_per_day: mean, drift_per_day_uncertainty: uncertainty }) {
  const differs = Math.abs(mean - ageing.drift_per_day) > 2 * ageing.drift_per_day_uncertainty;
  return [
    ...(ageing.warm_up ? [`Warm-up: the first ${duration(ageing.warm_up)} are left out of the fits`] : []),
    ...(differs ? [`Ageing: the window's mean drift is ${plusMinus(mean, uncertainty)} a day`] : []),
    ...projections.map((own) =>
      `Ageing: in ${duration(own.after)} the frequency will have changed by ${plusMinus(own.frequency_change, own.uncertainty)}`),
  ];
}

// What the record holds beside a plain sum of power laws, and what follows from it.
function showCharacter(channel, report) {
  const remarks = [
    ...placeInItsGroup(channel, report),
    ...report.lines.map((line) => `Periodic disturbance: every ${Number(line.period.toPrecision(4))} s, ` +
      `peak ${plusMinus(line.amplitude, line.amplitude_uncertainty)}`),
    ...report.sensitivities.map((own) => `Sensor ${own.name}: ${plusMinus(own.coefficient, own.uncertainty)} for each unit, ` +
      (own.significant ? `${duration(own.lag)} later; it explains ${(100 * own.explained).toFixed(0)} %` : "not significant")),
    ...ageingRemarks(report),
    ...report.holdover.map((own) => `Holdover: the phase in ${duration(own.after)} will be ` +
      `${knownTime(own.phase, own.uncertainty)} ± ${smallTime(own.uncertainty, 2)}; ` +
      (own.backtests ? `${(100 * own.held).toFixed(0)} % of ${own.backtests} back-tests held` : "too far ahead to back-test")),
    ...report.holdover_limits.map((own) =>
      `Holdover: within ${smallTime(own.error)} for ${own.is_at_least ? "at least " : ""}${duration(own.after)}`),
  ];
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
    const [value, lower, upper] = [p.value, p.lower, p.upper].map((own) => deviation(p, own));
    const shown = p.value === null ? "unresolved" : value + (p.reliable ? "" : " (unreliable)");
    const edf = p.edf === null ? "–" : p.edf.toFixed(p.edf < 100 ? 1 : 0) + (p.edf_source === "scatter" ? "*" : "");
    const cells = [p.estimator, p.tau, shown, lower, upper, edf].map((cell) => make("td", {}, cell));
    return make("tr", { class: p.reliable ? null : "unreliable" },
      ...cells, make("td", { class: "text" }, NOISES[p.alpha] ?? "–"), make("td", {}, p.terms));
  }));
}

function reasonsForItsState({ alerts, blamed_reference: reference, exclusion }) {
  const isBlamed = reference && alerts.some((alert) => alert.state === "firing");
  return [
    ...(isBlamed ? [`Its group blames the reference, ${reference}, which every member is measured against.`] : []),
    ...(exclusion ? [`Excluded until ${moment(exclusion.to)}, with its alerts silenced: ${exclusion.reason}`] : []),
  ];
}

function showAlerts(channel, events) {
  const line = (alert) => `${alert.alert}, ${alert.state.replace("_", " ")}: ${alert.message}`;
  fill("alerts", channel.alerts.map((alert) => make("li", { class: alert.blind ? "warn" : TONES[alert.state] }, line(alert))));
  fill("changes", events.toReversed().map((event) => make("li", {},
    make("time", {}, moment(event.time)),
    make("span", { class: eventTone(event) }, eventText(event) + (event.until ? ` (until ${moment(event.until)})` : "")))));
  fill("notices", [
    ...channel.alerts.filter((a) => a.state === "firing").map((a) => make("li", { class: "bad" }, line(a))),
    ...reasonsForItsState(channel).map((reason) => make("li", { class: "note" }, reason)),
    ...channel.warnings.map((warning) => make("li", { class: "warn" }, warning)),
  ]);
}

export function chosenEstimators(channel, report) {
  if (!channel.estimators.some((name) => choice.estimators.has(name))) {
    const watched = [...report.masks, ...report.comparisons].map((own) => own.estimator);
    choice.estimators = new Set([...channel.estimators.slice(0, 2), ...watched]);
  }
  return channel.estimators.filter((name) => choice.estimators.has(name));
}

function showCurves(channel, reports, stretch, revision) {
  const estimators = chosenEstimators(channel, reports[0]);
  choices("estimators", channel.estimators, (n) => choice.estimators.has(n), (n) => toggle("estimators", n));
  showValues(reports[0], estimators);
  byId("stretch").hidden = !choice.from;
  byId("stretch").firstChild.textContent = stretch?.error ??
    (stretch ? `Beside the present: ${moment(stretch.from)} to ${moment(stretch.to)}.` : "Analysing that stretch…");
  for (const [id, inSeconds] of [["sigma", false], ["time-error", true]]) {
    const own = estimators.filter((name) => ESTIMATORS[name].in_seconds === inSeconds);
    byId(id).hidden = own.length === 0;
    if (own.length) drawStability(id, reports, stretch?.points ? stretch : null, own, revision);
  }
}

function showTraces(channel, report, trace, history, events, revision) {
  const isASensor = channel.input === "environment";
  const hasATrace = trace.time.length > 0;
  const hasHistory = history?.segments?.some((own) => own.points.length);
  const shown = {
    sigma: !isASensor, values: !isASensor, history: hasHistory,
    phase: hasATrace && !isASensor, frequency: hasATrace, spectrum: hasATrace && !isASensor,
    ageing: Boolean(trace.ageing),
  };
  for (const [id, is] of Object.entries(shown)) byId(id).closest("section").hidden = !is;
  const chosen = choice.from ? [Number(choice.from), Number(choice.to)] : null;
  const onDrag = (from, to) => pick({ from, to });
  const view = { revision: `${revision} ${chosen}`, chosen, onDrag, events, exclusions: report.exclusions };
  const less = LESS[choice.less] ? choice.less : "less offset";
  choices("less", Object.keys(LESS), (name) => name === less, (name) => pick({ less: name }));
  byId("frequency-title").textContent = isASensor ? "Readings" : "Frequency";
  byId("history-note").textContent = "Drag here or over a trace to see that stretch's curve.";
  if (hasHistory) drawHistory(history, trace, view);
  if (shown.phase) drawTrace("phase", trace, LESS[less], "Phase", { ...view, revision: `${view.revision} ${less}` });
  if (hasATrace) drawTrace("frequency", trace, "frequency", isASensor ? "Reading" : "Fractional frequency", view);
  if (shown.ageing) drawAgeing(trace.ageing, revision);
  byId("ageing-note").textContent = `${report.ageing.model}, over the last ${duration(report.ageing.fitted_over)}`;
  if (shown.spectrum) drawSpectrum(report, revision);
}

export function showChannel(channel, { reports, trace, history, stretch, sources, events }) {
  const [report] = reports;
  const hasResults = channel.input === "environment" ? report.samples > 0 : report.points.length > 0;
  byId("name").textContent = channel.name;
  choices("windows", channel.windows, (name) => name === choice.window, (name) => pick({ window: name }));
  byId("csv").href = `api/v1/channels/${query(channel.name, choice.window)}&format=csv`;
  byId("csv").download = `${channel.name}-${choice.window}.csv`;
  showAlerts(channel, events);
  byId("empty").textContent = emptyText(channel, report, sources);
  byId("empty").hidden = hasResults;
  byId("results").hidden = !hasResults;
  byId("csv").hidden = report.points.length === 0;
  if (!hasResults) return;
  const revision = `${reports.map((own) => own.channel)} ${choice.window}`;
  showFacts(channel, report);
  showCharacter(channel, report);
  showStandards(report);
  showTraces(channel, report, trace, history, events, revision);
  if (report.points.length) showCurves(channel, reports, stretch, revision);
}
