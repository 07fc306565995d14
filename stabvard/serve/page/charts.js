// Draws the plots. Plotly reads its labels as markup, so outside text is escaped first.

// What the API says of each estimator, by name.
export const ESTIMATORS = {};
const SYMBOLS = ["circle", "square", "diamond", "triangle-up", "cross", "x"];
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

function draw(id, traces, layout) {
  Plotly.react(id, traces, {
    margin: { l: 10, r: 10, t: 14, b: 10 },
    paper_bgcolor: css("--card"),
    plot_bgcolor: css("--card"),
    font: { color: css("--text"), family: "system-ui, sans-serif", size: 12 },
    showlegend: false,
    // Dragging on a phone should scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    ...layout,
  }, CONFIG);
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
    hovertemplate: "τ %{x} s: %{y:.4e}",
  };
}

export function drawStability(id, reports, estimators, revision) {
  const several = reports.length > 1;
  const traces = reports.flatMap((report, channel) => estimators.map((estimator, style) =>
    curve(report, estimator, several ? channel : style, style, several)));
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
  const title = id === "sigma" ? "Deviation σ<sub>y</sub>(τ)" : "Time error (s)";
  draw(id, traces, {
    xaxis: logAxis("Averaging time τ (s)", traces.flatMap((trace) => trace.x)),
    yaxis: logAxis(title, traces.flatMap((trace) => trace.y)),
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

function eventMarks(trace) {
  const marks = [
    ...trace.breaks.map((time) => [time, "break", "--faint"]),
    ...trace.findings.map((f) => [f.time, `${f.event.replace("_", " ")} ${f.size.toExponential(2)}`, "--warn"]),
    ...trace.changes.map((c) => [c.time, `${c.alert} ${c.state}`, { resolved: "--good", noted: "--warn" }[c.state] ?? "--bad"]),
  ].filter(([time]) => time >= trace.time[0]);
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

// Each bucket is drawn from its lowest sample to its highest, so that no spike is lost.
export function drawTrace(id, trace, title, revision) {
  const series = trace[id] ?? { min: [], max: [] };
  const line = {
    x: trace.time.flatMap((time) => [localTime(time), localTime(time)]),
    y: series.min.flatMap((low, index) => [low, series.max[index]]),
    mode: "lines",
    line: { color: colour(0), width: 1 },
    hovertemplate: "%{x}: %{y:.5e}<extra></extra>",
  };
  draw(id, [line, eventMarks(trace)], {
    xaxis: axis("Local time", { type: "date", tickangle: 0, nticks: innerWidth < 600 ? 3 : 6 }),
    yaxis: axis(title, { exponentformat: "e" }),
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true },
    shapes: gapShapes(trace.time, series),
    uirevision: revision,
  });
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
