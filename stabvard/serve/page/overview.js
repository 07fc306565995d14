// The list of channels at the side, and the table of them all.

import { choice, openChannel, toggle } from "./choice.js";
import { byId, deviation, fill, make, plusMinus, smallTime } from "./elements.js";

const MOST_AT_THE_SIDE = 24;
const URGENCY = ["bad", "warn", "unknown", "good"];

function matching(channels) {
  const wanted = byId("filter").value.toLowerCase();
  return channels.filter((own) => `${own.name} ${own.group ?? ""} ${own.health}`.toLowerCase().includes(wanted));
}

// A reference that is blamed comes before the members that fire because of it.
const urgency = (channel) => URGENCY.indexOf(channel.tone) + (channel.blamed_reference ? 0.5 : 0);
const urgentFirst = (channels) => channels.toSorted((a, b) => urgency(a) - urgency(b));
export const reading = ({ reading: value, unit }) =>
  (value === null ? "–" : `${Number(value.toPrecision(5))} ${unit ?? ""}`);

function listItem(channel) {
  const { tone, health: text } = channel;
  const chosen = channel.name === choice.channel && choice.view !== "overview";
  const overlay = make("input", {
    type: "checkbox",
    "aria-label": `Overlay ${channel.name}`,
    checked: choice.overlaid.has(channel.name) ? "" : null,
    onclick: () => toggle("overlaid", channel.name),
  });
  return make("li", { class: chosen ? "chosen" : null },
    make("button", { onclick: () => openChannel(channel.name) },
      make("b", {}, channel.name), make("span", { class: tone }, text)),
    chosen || channel.input === "environment" ? "" : make("label", {}, overlay, "overlay"));
}

export function showSide({ channels, sources, store, notifications }) {
  const found = matching(channels);
  const shown = found.length > MOST_AT_THE_SIDE ? urgentFirst(found).slice(0, MOST_AT_THE_SIDE) : found;
  const more = found.length - shown.length;
  fill("channels", [...shown.map(listItem), ...(more ? [make("li", { class: "more" }, `and ${more} more`)] : [])]);
  fill("service", [
    ...sources.filter((source) => !source.up || sources.length <= MOST_AT_THE_SIDE).map((source) =>
      make("li", { class: source.up ? "good" : "bad" },
        `${source.name} (${source.kind})${source.up ? "" : `: ${source.problem ?? "connecting"}`}`)),
    make("li", { class: store.problem ? "bad" : "good" }, `store${store.problem ? `: ${store.problem}` : ""}`),
    ...notifications.map(({ name, problem, waiting }) =>
      make("li", { class: problem ? "bad" : "good" }, `${name}${problem ? `: ${problem}; ${waiting} waiting` : ""}`)),
  ]);
}

function row(channel) {
  const { tone, health: text } = channel;
  const point = channel.first_point;
  const isASensor = channel.input === "environment";
  const first = point ? `${deviation(point, point.value)} at ${point.tau} s` : "–";
  const ties = [...(channel.group ? [`${channel.role} of ${channel.group}`] : []), ...channel.sensors];
  return make("tr", {},
    make("td", {}, make("button", { onclick: () => openChannel(channel.name) }, channel.name)),
    make("td", { class: `text ${tone}` }, text),
    make("td", {}, smallTime(channel.phase)),
    make("td", {}, isASensor ? reading(channel) : first),
    make("td", {}, isASensor ? "–" : plusMinus(channel.frequency_offset, channel.frequency_offset_uncertainty)),
    make("td", {}, `${(100 * channel.fill_ratio).toFixed(0)} % full`),
    make("td", { class: "text" }, ties.join(", ")));
}

export function showOverview({ channels }) {
  const firing = channels.filter((channel) => channel.tone === "bad").length;
  byId("tally").textContent = `${channels.length} channels, ${firing} firing`;
  fill("fleet", urgentFirst(matching(channels)).map(row));
}
