// Draws the plots. Plotly reads its labels as markup, so outside text is escaped first.

import { ESTIMATORS, eventText, eventTone } from "./elements.js";

const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "cross", "x"];
const MARK_COLOURS = { bad: "--bad", warn: "--warn", good: "--good", unknown: "--faint", note: "--accent" };
const IN_SECONDS = { tickformat: ".6~s", ticksuffix: "s" }; // as 15ns
const LONGEST_LABEL = 120; // characters
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

const css = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
const colour = (index) => css("--series").split(" ")[index % 7];
const escaped = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

// Plotly has no time zones: it shows whatever clock time it is given.
function localTime(unixTime) {
  const moment = new Date(unixTime * 1000);
  return new Date(moment - moment.getTimezoneOffset() * 60000).toISOString().slice(0, -1);
}

function axis(title, settings) {
  return {
    title: { text: title, standoff: 8 },
    gridcolor: css("--line"),
    linecolor: css("--line"),
    zeroline: false,
    automargin: true,
    exponentformat: "power",
    ...settings,
  };
}

function logAxis(title, values) {
  const positive = values.filter((value) => value > 0);
  const decades = Math.log10(Math.max(...positive) / Math.min(...positive));
  const ticks = decades < 1.3 ? { dtick: "D2", minorloglabels: "complete" } : { dtick: decades > 9 ? 2 : 1 };
  const minor = { showgrid: decades < 9, dtick: "D1", gridcolor: css("--fine-line") };
  return axis(title, { type: "log", minor, ...ticks });
}

function draw(id, traces, layout, config = CONFIG) {
  Plotly.react(id, traces, {
    margin: { l: 10, r: 10, t: 14, b: 10 },
    paper_bgcolor: css("--card"),
    plot_bgcolor: css("--card"),
    font: { color: css("--text"), family: "system-ui, sans-serif", size: 12 },
    showlegend: false,
    // Dragging on a phone should scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    ...layout,
  }, config);
}

function curve(report, estimator, index, style, withChannel) {
  const points = report.points.filter((p) => p.estimator === estimator && p.reliable && p.value > 0);
  return {
    name: escaped(withChannel ? `${report.channel} ${estimator}` : estimator),
    meta: { channel: report.channel, estimator },
    x: points.map((p) => p.tau),
    y: points.map((p) => p.value),
    error_y: {
      type: "data",
      array: points.map((p) => Math.max((p.upper ?? p.value) - p.value, 0)),
      arrayminus: points.map((p) => Math.max(p.value - (p.lower ?? p.value), 0)),
      thickness: 1,
      width: 3,
    },
    mode: "lines+markers",
    line: { color: colour(index), width: 1.6, dash: ESTIMATORS[estimator].method === "fft" ? "dot" : "solid" },
    marker: { size: 6, symbol: SYMBOLS[style % SYMBOLS.length] },
    hovertemplate: `τ %{x} s: %{y:${ESTIMATORS[estimator].in_seconds ? ".4s}s" : ".4e}"}`,
  };
}

function plainCurve(name, points, line) {
  return {
    name: escaped(name),
    x: points.map((p) => p.tau),
    y: points.map((p) => p.value),
    mode: "lines",
    line: { width: 1.6, ...line },
    hovertemplate: "τ %{x} s: %{y:.3e}",
  };
}

// What stands beside the present curves: a past stretch, the sensors' effect, an alert's baseline.
function companions(report, stretch, estimators) {
  const traces = [];
  estimators.forEach((estimator, style) => {
    const own = report.points.filter((p) => p.estimator === estimator && p.reliable && p.compensated);
    if (own.length && report.sensitivities.some((sensor) => sensor.significant)) {
      const points = own.map((p) => ({ tau: p.tau, value: p.compensated }));
      traces.push(plainCurve(`${estimator} compensated`, points, { color: colour(style), dash: "dash" }));
    }
    if (stretch) {
      const past = curve(stretch, estimator, style + estimators.length, style, false);
      past.marker.symbol += "-open";
      traces.push({ ...past, name: `${estimator} then`, meta: { ...past.meta, from: stretch.from } });
    }
  });
  for (const { alert, baseline, present } of report.comparisons.filter((c) => estimators.includes(c.estimator))) {
    traces.push(plainCurve(`${alert}: baseline`, baseline, { color: css("--faint"), dash: "dot", width: 2.5 }));
    traces.push(plainCurve(`${alert}: now`, present, { color: css("--bad"), width: 2.5 }));
  }
  return traces;
}

export function drawStability(id, reports, stretch, estimators, revision) {
  const several = reports.length > 1;
  const traces = reports.flatMap((report, channel) => estimators.map((estimator, style) =>
    curve(report, estimator, several ? channel : style, style, several)));
  traces.push(...companions(reports[0], stretch, estimators));
  for (const mask of reports[0].masks.filter((m) => estimators.includes(m.estimator))) {
    traces.push({
      name: escaped(`${mask.alert} (${mask.estimator} limit)`),
      x: mask.limits.map((limit) => limit.tau),
      y: mask.limits.map((limit) => limit.limit),
      mode: mask.limits.length > 1 ? "lines" : "markers",
      line: { color: css("--bad"), width: 1.5, dash: "dash" },
      hovertemplate: "τ %{x} s: %{y:.3e}",
    });
  }
  const title = id === "sigma" ? "Deviation σ<sub>y</sub>(τ)" : "Time error";
  draw(id, traces, {
    xaxis: logAxis("Averaging time τ (s)", traces.flatMap((trace) => trace.x)),
    yaxis: { ...logAxis(title, traces.flatMap((trace) => trace.y)), ...(id === "sigma" ? {} : IN_SECONDS) },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom" },
    uirevision: revision,
  });
}

function gapShapes(time, series) {
  const shapes = [];
  const half = time.length > 1 ? (time[1] - time[0]) / 2 : 0;
  series.min.forEach((value, index) => {
    if (value !== null || index === 0) return;
    const x1 = localTime(time[index] + half);
    if (series.min[index - 1] === null && shapes.length) shapes.at(-1).x1 = x1;
    else shapes.push({ type: "rect", x0: localTime(time[index] - half), x1, fillcolor: css("--faint") });
  });
  return shapes.map((shape) => ({ ...shape, yref: "paper", y0: 0, y1: 1, opacity: 0.2, line: { width: 0 } }));
}

function exclusionShapes(exclusions) {
  return exclusions.map(({ from, to }) => ({
    type: "rect", x0: localTime(from), x1: localTime(to), yref: "paper", y0: 0, y1: 1,
    fillcolor: css("--accent"), opacity: 0.12, line: { width: 0 },
  }));
}

// The event log, and the outliers and small steps that are too slight for it.
function eventMarks({ findings }, events, since) {
  const slight = findings.filter(({ time }) => !events.some((event) => event.type === "step" && event.time === time));
  const marks = [
    ...slight.map((f) => [f.time, `${f.event.replace("_", " ")} ${f.size.toExponential(2)}`, "--warn"]),
    ...events.map((event) => [event.time, eventText(event).slice(0, LONGEST_LABEL), MARK_COLOURS[eventTone(event)]]),
  ].filter(([time]) => time >= since);
  return {
    x: marks.map(([time]) => localTime(time)),
    y: marks.map(() => 0.97),
    text: marks.map(([, text]) => escaped(text)),
    yaxis: "y2",
    mode: "markers",
    marker: { symbol: "triangle-down", size: 10, color: marks.map(([, , name]) => css(name)) },
    hovertemplate: "%{text}<extra></extra>",
  };
}

// Dragging picks a stretch, which is then shaded and not zoomed into.
function drawAgainstTime(id, traces, layout, { revision, chosen, onDrag, exclusions }) {
  const [x0, x1] = (chosen ?? []).map(localTime);
  const shade = { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, line: { color: css("--accent"), width: 2 } };
  draw(id, traces, {
    ...layout,
    xaxis: axis("Local time", { type: "date", tickangle: 0, nticks: innerWidth < 600 ? 3 : 6, ...layout.xaxis }),
    yaxis: { ...layout.yaxis, fixedrange: true },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    shapes: [...(layout.shapes ?? []), ...exclusionShapes(exclusions), ...(chosen ? [shade] : [])],
    uirevision: revision,
  }, { ...CONFIG, displayModeBar: false });
  const plot = document.getElementById(id);
  plot.removeAllListeners("plotly_relayout");
  plot.on("plotly_relayout", (change) => {
    const ends = [0, 1].map((end) => change[`xaxis.range[${end}]`]);
    if (ends[0]) onDrag(...ends.map((text) => String(Math.round(new Date(text.replace(" ", "T")) / 1000))));
  });
}

// A forecast, in a band of two uncertainties.
function cone({ time, uncertainty }, values) {
  const edge = (sigmas) => ({
    x: time.map(localTime),
    y: values.map((value, index) => value + sigmas * uncertainty[index]),
    mode: "lines",
    line: { color: colour(1), width: sigmas ? 0 : 1.5, dash: "dash" },
    hovertemplate: "%{x}: %{y:.5s}s<extra></extra>",
  });
  return [edge(-2), { ...edge(2), fill: "tonexty", fillcolor: `${colour(1)}40` }, { ...edge(0), name: "forecast" }];
}

export function drawAgeing({ time, measured, fitted }, revision) {
  const x = time.map(localTime);
  const hovertemplate = "%{x}: %{y:.5e}<extra></extra>";
  draw("ageing", [
    { name: "measured", x, y: measured, mode: "markers", marker: { color: colour(0), size: 5 }, hovertemplate },
    { name: "fitted", x, y: fitted, mode: "lines", line: { color: colour(1), width: 1.8 }, hovertemplate },
  ], {
    xaxis: axis("Local time", { type: "date", tickangle: 0, nticks: innerWidth < 600 ? 3 : 6 }),
    yaxis: axis("Fractional frequency", { exponentformat: "e" }),
    uirevision: revision,
  });
}

// Each bucket is drawn from its lowest sample to its highest, so that no spike is lost.
export function drawTrace(id, trace, key, title, view) {
  const series = trace[key];
  const forecast = trace.forecast?.[key] ? cone(trace.forecast, trace.forecast[key]) : [];
  const end = (forecast.length ? trace.forecast : trace).time.at(-1);
  const line = {
    x: trace.time.flatMap((time) => [localTime(time), localTime(time)]),
    y: series.min.flatMap((low, index) => [low, series.max[index]]),
    mode: "lines",
    line: { color: colour(0), width: 1 },
    hovertemplate: `%{x}: %{y:${id === "phase" ? ".5s}s" : ".5e}"}<extra></extra>`,
  };
  drawAgainstTime(id, [line, ...forecast, eventMarks(trace, view.events, trace.time[0])], {
    xaxis: { range: [trace.time[0], end].map(localTime) },
    yaxis: axis(title, id === "phase" ? IN_SECONDS : { exponentformat: "e" }),
    shapes: gapShapes(trace.time, series),
  }, view);
}

// The colour is a value against its tau's median, since the taus differ far more than the times.
export function drawHistory({ segments }, trace, view) {
  const all = [...new Set(segments.flatMap((own) => own.points.map((p) => p.tau)))].toSorted((a, b) => a - b);
  const taus = all.slice(0, Math.max(all.length - 2, 2)); // the last two have too few terms to compare
  const values = taus.map((tau) => segments.map((own) => own.points.find((p) => p.tau === tau)?.value || null));
  const z = values.map((row) => {
    const sorted = row.filter(Boolean).toSorted((a, b) => a - b);
    return row.map((value) => value && Math.log2(value / sorted[Math.floor(sorted.length / 2)]));
  });
  const end = Math.max(segments.at(-1).to, trace.time.at(-1) ?? 0);
  const edges = [...segments.map((own) => own.from), segments.at(-1).to].map(localTime);
  const map = {
    type: "heatmap", x: edges, y: taus.map(String), z, customdata: values, zmin: -2, zmax: 2, hoverongaps: false,
    colorscale: [[0, css("--accent")], [0.5, css("--fine-line")], [1, css("--bad")]],
    colorbar: { thickness: 10, outlinewidth: 0, tickvals: [-2, -1, 0, 1, 2], ticktext: ["¼", "½", "usual", "2×", "4×"] },
    hovertemplate: "%{x}, τ %{y} s: %{customdata:.3e}<extra></extra>",
  };
  drawAgainstTime("history", [map, eventMarks(trace, view.events, segments[0].from)], {
    xaxis: { range: [segments[0].from, end + (end - segments[0].from) / 100].map(localTime), showgrid: false },
    yaxis: axis("τ (s)", { type: "category", showgrid: false }),
  }, view);
}

export function drawSpectrum({ spectrum, lines }, revision) {
  const [x, y] = [spectrum?.frequency ?? [], spectrum?.l_dbc ?? spectrum?.s_y ?? []];
  const hovertemplate = `%{x:.3e} Hz: ${spectrum?.l_dbc ? "%{y:.1f} dBc/Hz" : "%{y:.3e}"}<extra></extra>`;
  const marks = lines.map(({ period }) => ({
    type: "line", x0: 1 / period, x1: 1 / period, yref: "paper", y0: 0, y1: 1,
    line: { color: css("--warn"), width: 1, dash: "dot" },
  }));
  draw("spectrum", [{ x, y, mode: "lines", line: { color: colour(0), width: 1.6 }, hovertemplate }], {
    xaxis: logAxis("Fourier frequency (Hz)", x),
    yaxis: spectrum?.l_dbc ? axis("L(f) (dBc/Hz)") : logAxis("S<sub>y</sub>(f) (1/Hz)", y),
    shapes: marks,
    uirevision: revision,
  });
}
