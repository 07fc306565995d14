// The list of channels at the side, and the table of them all.

import { choice, openChannel, toggle } from "./choice.js";
import { byId, fill, halfWidth, known, make, plusMinus, smallTime } from "./elements.js";

const MOST_AT_THE_SIDE = 24;
const URGENCY = ["bad", "warn", "unknown", "good"];

function health(channel) {
  const firing = channel.alerts.filter((alert) => alert.state === "firing").map((alert) => alert.alert);
  if (firing.length) return ["bad", `firing: ${firing.join(", ")}`];
  if (channel.locked === false) return ["warn", "not locked"];
  if (!channel.up) return ["unknown", "waiting for samples"];
  const names = (isWanted) => channel.alerts.filter(isWanted).map((alert) => alert.alert).join(", ");
  const blind = names((alert) => alert.blind || alert.state === "error");
  if (blind) return ["warn", `up, but blind: ${blind}`];
  const pending = names((alert) => alert.state === "pending");
  if (pending) return ["warn", `up, pending: ${pending}`];
  if (channel.warnings.length) return ["warn", "up, with warnings"];
  const waiting = names((alert) => alert.state === "insufficient_data");
  return waiting ? ["unknown", `up, not yet judged: ${waiting}`] : ["good", "up"];
}

function matching(channels) {
  const wanted = byId("filter").value.toLowerCase();
  return channels.filter((own) => `${own.name} ${own.group ?? ""} ${health(own)[1]}`.toLowerCase().includes(wanted));
}

const urgentFirst = (channels) =>
  channels.toSorted((a, b) => URGENCY.indexOf(health(a)[0]) - URGENCY.indexOf(health(b)[0]));
export const reading = ({ reading: value, unit }) =>
  (value === null ? "–" : `${Number(value.toPrecision(5))} ${unit ?? ""}`);

function listItem(channel) {
  const [tone, text] = health(channel);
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

export function showSide({ channels, sources, store }) {
  const found = matching(channels);
  const shown = found.length > MOST_AT_THE_SIDE ? urgentFirst(found).slice(0, MOST_AT_THE_SIDE) : found;
  const more = found.length - shown.length;
  fill("channels", [...shown.map(listItem), ...(more ? [make("li", { class: "more" }, `and ${more} more`)] : [])]);
  fill("service", [
    ...sources.filter((source) => !source.up || sources.length <= MOST_AT_THE_SIDE).map((source) =>
      make("li", { class: source.up ? "good" : "bad" },
        `${source.name} (${source.kind})${source.up ? "" : `: ${source.problem ?? "connecting"}`}`)),
    make("li", { class: store.problem ? "bad" : "good" }, `store${store.problem ? `: ${store.problem}` : ""}`),
  ]);
}

function row(channel) {
  const [tone, text] = health(channel);
  const point = channel.first_point;
  const isASensor = channel.input === "environment";
  const first = point ? `${known(point.value, halfWidth(point))} at ${point.tau} s` : "–";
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
  const firing = channels.filter((channel) => health(channel)[0] === "bad").length;
  byId("tally").textContent = `${channels.length} channels, ${firing} firing`;
  fill("fleet", urgentFirst(matching(channels)).map(row));
}
