// The list of events, and the view of ports, clock and workers.

import { byId, count, element, read, time, tone } from "./page.js";

const SHOWN_EVENTS = 500;
let shown = "";

/** @param {string} tag @param {(string | [string, string])[]} cells each a text, or a text and its class */
const row = (tag, cells) =>
  element("tr", {}, ...cells.map((cell) => [cell].flat()).map(([text, className = ""]) => element(tag, { className }, text)));

/** Shows the newest first. @param {string} words that each must hold */
export async function showEvents(words) {
  const events = await read(`api/v1/events?limit=${SHOWN_EVENTS}`);
  const state = `${events.at(-1)?.time} ${events.at(-1)?.id} ${words}`;
  if (state === shown) return;
  shown = state;
  const line = (/** @type {any} */ event) => {
    const className = { alarm: tone([event]), cleared: "good" }[event.kind] ?? "";
    return row("td", [new Date(event.time).toLocaleString("sv"), [event.kind, className], event.text]);
  };
  const wanted = events.filter((/** @type {any} */ event) => event.text.toLowerCase().includes(words));
  byId("event-rows").replaceChildren(...wanted.reverse().map(line));
}

/** @param {any} status */
export function showSystem({ ports, workers, clock, alarms }) {
  const table = (/** @type {string} */ title, /** @type {string[]} */ head, /** @type {any[][]} */ rows) =>
    [element("h3", {}, title), element("table", {}, row("th", head), ...rows.map((cells) => row("td", cells)))];
  const optional = (/** @type {number | undefined} */ nanos) => (typeof nanos === "number" ? time(nanos) : "–");
  const port = (/** @type {any} */ it) => [
    it.name, it.link_up ? [`up${it.link_speed_mbps ? `, ${it.link_speed_mbps / 1000} Gb/s` : ""}`, "good"] : ["down", "bad"],
    it.driver, it.address, it.launch_time,
    ...[it.packets_received, it.packets_sent, it.device_missed, it.dropped_unknown_flow + it.dropped_wrong_source].map(count),
  ];
  const worker = (/** @type {any} */ it) => [
    String(it.core), it.stalled ? ["stalled", "bad"] : ["running", "good"], `${Math.round(it.busy * 100)}%`,
    `${count(it.mbufs_in_use)} of ${count(it.mbufs)}`, optional(it.pacing_error_ns?.p99), optional(it.stalls_ns?.max),
  ];
  const isLost = alarms.some((/** @type {any} */ it) => it.alarm === "clock_lost");
  const state = clock.ptp?.state ?? (clock.system_tai_offset_is_set ? "TAI" : "no TAI offset");
  byId("system").replaceChildren(
    ...table("Ports", ["Name", "Link", "Driver", "Address", "Launch time", "Received", "Sent", "Missed", "For no stream"], ports.map(port)),
    ...table("Clock", ["Source", "State", "Grandmaster", "Offset", "Path delay"], [[
      clock.source, [state, isLost ? "bad" : ""], clock.ptp?.grandmaster ?? "–", optional(clock.ptp?.offset_ns), optional(clock.ptp?.path_delay_ns),
    ]]),
    ...table("Workers", ["Core", "State", "Busy", "Buffers", "Pacing error, p99", "Longest stall"], workers.map(worker)),
  );
}
