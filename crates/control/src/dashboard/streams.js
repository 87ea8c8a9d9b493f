// The list of streams and the details of one, from the gateway's status, once a second.

import { openEditor } from "./editor.js";
import { POINTS, draw } from "./graph.js";
import { byId, change, element, setText, streamPath } from "./page.js";

const GRAVE = ["no_signal", "loss", "tdc_chain_broken", "output_blocked", "not_authentic", "link_down", "worker_stalled"];
const spaced = (/** @type {string} */ name) => name.replaceAll("_", " ");
const count = (/** @type {number} */ number) => Math.round(number).toLocaleString("en");
const megabits = (/** @type {number} */ bits) => (bits / 1e6).toFixed(1);
const time = (/** @type {number} */ nanos) =>
  Math.abs(nanos) < 1e6 ? `${(nanos / 1e3).toFixed(1)} µs` : `${(nanos / 1e6).toFixed(2)} ms`;
const GRAPHS = {
  rate: { read: (/** @type {any} */ stream) => stream.rates.bits_out, colour: "#5aa9ff", words: (/** @type {number} */ bits) => `${megabits(bits)} Mb/s` },
  loss: { read: (/** @type {any} */ stream) => stream.rates.packets_lost, colour: "#ff7069", words: count },
  latency: { read: (/** @type {any} */ stream) => stream.latency_ns?.p99 ?? 0, colour: "#46c37b", words: time },
};

/** By name. Rows are kept and only their text is set, so that hundreds stay quick.
 * @type {Map<string, {row: HTMLTableRowElement, stream: any, history: Record<string, number[]>}>} */
const known = new Map();
/** @type {string | undefined} */
let selected;
/** @type {string[]} */
let ports = [];

/** @param {any} stream @returns {string} */
function route(stream) {
  const flow = (/** @type {string} */ word) => (/** @type {any} */ it) =>
    `${word} ${it.port} ${it.address}${it.source ? ` from ${it.source}` : ""}${it.enabled ? "" : " (off)"}`;
  return [...stream.inputs.map(flow("in:")), ...stream.outputs.map(flow("out:"))].join("\n");
}

/** @param {any} stream @returns {string} */
function format({ format: video, mode }) {
  if (!video) return mode === "passthrough" ? mode : `not known yet\n→ ${mode}`;
  const [frames, seconds = 1] = String(video.rate ?? 0).split("/").map(Number);
  const rate = Number(((frames / seconds) * (video.interlaced ? 2 : 1)).toFixed(2)) || "";
  const picture = `${video.width}×${video.height}${video.interlaced ? "i" : "p"}${rate}`;
  return `${picture} ${video.depth}-bit${video.tdc ? " TDC" : ""}\n${video.input_mode} → ${mode}`;
}

/** @param {Element} badge @param {string[]} alarms @param {string} words */
function showHealth(badge, alarms, words) {
  badge.className = `badge ${alarms.some((alarm) => GRAVE.includes(alarm)) ? "bad" : alarms.length ? "warn" : "good"}`;
  setText(badge, words);
}

/** @param {string} name */
function select(name) {
  selected = name;
  ["sdp", "notice"].forEach((id) => setText(byId(id), ""));
  showDetail();
}

/** @param {any} stream */
function showRow(stream) {
  if (!known.has(stream.name)) {
    const cells = ["", "", "", "", "number", "number", "number"].map((className) => element("td", { className }));
    const choose = () => select(stream.name);
    const onkeydown = (/** @type {KeyboardEvent} */ event) => event.key === "Enter" && choose();
    const row = element("tr", { tabIndex: 0, onclick: choose, onkeydown }, ...cells);
    known.set(stream.name, { row, stream, history: { rate: [], loss: [], latency: [] } });
    byId("rows").append(row);
  }
  const { row, history } = Object.assign(known.get(stream.name), { stream });
  for (const [id, { read }] of Object.entries(GRAPHS)) history[id] = [...history[id], read(stream)].slice(-POINTS);
  const health = stream.alarms.map(spaced).join("\n") || (stream.inputs.some((/** @type {any} */ it) => it.enabled) ? "ok" : "off");
  const latency = stream.latency_ns ? time(stream.latency_ns.p99) : "–";
  [stream.name, health, route(stream), format(stream), megabits(stream.rates.bits_out), count(stream.packets_lost), latency]
    .forEach((text, index) => setText(row.cells[index], text));
  showHealth(row.cells[1], stream.alarms, health);
}

function filter() {
  const words = byId("filter").value.toLowerCase();
  for (const { row, stream } of known.values()) {
    row.hidden = !row.textContent.toLowerCase().includes(words) || (byId("troubled").checked && !stream.alarms.length);
  }
  byId("empty").hidden = [...known.values()].some(({ row }) => !row.hidden);
}

async function showDetail() {
  known.forEach(({ row }, name) => row.classList.toggle("selected", name === selected));
  byId("detail").hidden = !known.has(selected);
  if (!known.has(selected)) return;
  const { stream, history } = known.get(selected);
  setText(byId("title"), stream.name);
  for (const [id, { read, colour, words }] of Object.entries(GRAPHS)) {
    draw(byId(id), history[id], colour, words);
    setText(byId(`${id}-now`), words(read(stream)));
  }
  const isNews = (/** @type {string} */ key) => /^dropped_|^packets_(late|early|reordered|repaired|resent)|^restarts/.test(key) && stream[key] > 0;
  const lines = ["pictures_ok", "pictures_damaged", ...Object.keys(stream).filter(isNews)].map((key) => [spaced(key), count(stream[key])]);
  if (stream.legs.length > 1) {
    lines.push(["lost on each leg", stream.legs.map((/** @type {any} */ leg) => count(leg.packets_lost)).join(" / ")]);
    lines.push(["skew", stream.skew_ns === null ? "–" : time(stream.skew_ns)]);
  }
  byId("counters").replaceChildren(...lines.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
  const response = await fetch(`${streamPath(stream.name)}/sdp`);
  const text = response.ok ? await response.text() : (await response.json()).error;
  if (stream.name === selected) setText(byId("sdp"), text.trim());
}

/** @param {any} status */
function show(status) {
  const { streams, workers, alarms, clock } = status;
  const names = new Set(streams.map((/** @type {any} */ stream) => stream.name));
  for (const [name, { row }] of known) {
    if (!names.has(name) && known.delete(name)) row.remove();
  }
  streams.forEach(showRow);
  ports = status.ports.map((/** @type {any} */ port) => port.name);
  const kinds = alarms.map((/** @type {any} */ raised) => raised.alarm);
  const counts = [...new Set(kinds)].map((kind) => `${kinds.filter((/** @type {string} */ it) => it === kind).length} × ${spaced(kind)}`);
  showHealth(byId("health"), kinds, counts.join(", ") || "no alarms");
  const bits = streams.reduce((/** @type {number} */ sum, /** @type {any} */ stream) => sum + stream.rates.bits_out, 0);
  setText(byId("totals"), `${streams.length} stream${streams.length === 1 ? "" : "s"}, ${(bits / 1e9).toFixed(2)} Gb/s out`);
  const cores = workers.map((/** @type {any} */ worker) => `core ${worker.core}: ${Math.round(worker.busy * 100)}% busy`);
  setText(byId("host"), [...cores, `clock: ${clock.ptp?.state ?? clock.source}`].join(" · "));
  selected ??= streams[0]?.name;
  filter();
}

async function refresh() {
  try {
    show(await (await fetch("api/v1/status", { signal: AbortSignal.timeout(5000) })).json());
    await showDetail();
  } catch {
    showHealth(byId("health"), GRAVE, "the gateway does not answer; these figures are old");
  }
}

/** @param {(name: string) => Promise<void>} action on the selected stream */
const act = (action) => async (/** @type {any} */ { target: button }) => {
  button.disabled = true;
  setText(byId("notice"), "");
  await action(selected).catch((error) => setText(byId("notice"), error.message));
  button.disabled = false;
};
const edit = (/** @type {object | null} */ table) => openEditor(table, ports, [...known.keys()], select);

byId("filter").oninput = byId("troubled").onchange = filter;
byId("add").onclick = () => edit(null);
byId("edit").onclick = () => edit(known.get(selected).stream.config);
byId("remove").onclick = act(async (name) => {
  if (confirm(`Take “${name}” off air and remove it?`)) await change("DELETE", streamPath(name));
});
byId("record").onclick = act(async (name) => {
  const response = await change("POST", `${streamPath(name)}/recording?seconds=2`);
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download: response.headers.get("Content-Disposition").split('"')[1] }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
