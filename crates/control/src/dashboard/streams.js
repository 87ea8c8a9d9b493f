// The list of streams and the details of one, from the gateway's status, once a second.

import { openEditor } from "./editor.js";
import { POINTS, draw } from "./graph.js";
import { byId, count, element, read, request, setText, spaced, streamPath, time, tone } from "./page.js";
import { showEvents, showSystem } from "./views.js";
import { showWall } from "./wall.js";

const TONES = ["bad", "warn", "good"];
const megabits = (/** @type {number} */ bits) => (bits / 1e6).toFixed(1);
const GRAPHS = {
  rate: { key: "bits_out", now: (/** @type {any} */ stream) => stream.rates.bits_out, colour: "#5aa9ff", words: (/** @type {number} */ bits) => `${megabits(bits)} Mb/s` },
  loss: { key: "packets_lost", now: (/** @type {any} */ stream) => stream.rates.packets_lost, colour: "#ff7069", words: count },
  latency: { key: "latency_ns", now: (/** @type {any} */ stream) => stream.latency_ns?.p99 ?? 0, colour: "#46c37b", words: time },
};

/** By name. Rows are kept and only their text is set, so that hundreds stay quick.
 * @type {Map<string, {row: HTMLTableRowElement, stream: any, alarms: any[], history: Record<string, number[]>}>} */
const known = new Map();
/** @type {string | undefined} */
let selected;
/** The latest report. @type {any} */
let status;

/** A line for each flow, with the one that an alarm names marked. @param {Element} cell @param {any} stream @param {any[]} alarms */
function showRoute(cell, stream, alarms) {
  const line = (/** @type {string} */ word, /** @type {any} */ it, /** @type {string | undefined} */ fault) => ({
    text: `${word} ${it.port} ${it.address ?? ""}${it.source ? ` from ${it.source}` : ""}${it.enabled === false ? " (off)" : ""}${fault ? ` ✕ ${fault}` : ""}`,
    className: fault ? "bad" : "",
  });
  const faultOf = (/** @type {number} */ leg) => ({ leg_down: "silent", backup_down: "silent", leg_mismatch: "late" })[alarms.find((it) => it.leg === leg)?.alarm];
  const lines = [
    ...[...stream.inputs, ...(stream.config.backup ?? [])].map((it, leg) => line(leg < stream.inputs.length ? "in:" : "backup:", it, faultOf(leg))),
    ...stream.outputs.map((/** @type {any} */ it) => line("out:", it, it.alarm && spaced(it.alarm))),
  ];
  if (cell.textContent === lines.map((it) => it.text).join("")) return;
  cell.replaceChildren(...lines.map(({ text, className }) => element("div", { className }, text)));
}

/** @param {any} stream @returns {string} */
function format({ format: video, mode, inputs }) {
  if (!video) return mode === "passthrough" ? `${inputs[0].carries ?? ""}\n${mode}`.trim() : `not known yet\n→ ${mode}`;
  const [frames, seconds = 1] = String(video.rate ?? 0).split("/").map(Number);
  const rate = Number(((frames / seconds) * (video.interlaced ? 2 : 1)).toFixed(2)) || "";
  const picture = `${video.width}×${video.height}${video.interlaced ? "i" : "p"}${rate}`;
  return `${picture} ${video.depth}-bit${video.tdc ? " TDC" : ""}\n${video.input_mode} → ${mode}`;
}

/** @param {Element} badge @param {any[]} alarms @param {string} words */
function showHealth(badge, alarms, words) {
  badge.className = words === "off" ? "badge" : `badge ${tone(alarms)}`;
  setText(badge, words);
}

/** @param {string} name */
function select(name) {
  selected = name;
  ["sdp", "notice"].forEach((id) => setText(byId(id), ""));
  showDetail();
}

/** @param {any} stream @param {any[]} alarms */
function showRow(stream, alarms) {
  if (!known.has(stream.name)) {
    const cells = ["", "", "", "", "number", "number", "number"].map((className) => element("td", { className }));
    const choose = () => select(stream.name);
    const onkeydown = (/** @type {KeyboardEvent} */ event) => event.key === "Enter" && choose();
    const row = element("tr", { tabIndex: 0, onclick: choose, onkeydown }, ...cells);
    known.set(stream.name, { row, stream, alarms, history: { rate: [], loss: [], latency: [] } });
    byId("rows").append(row);
  }
  const { row, history } = Object.assign(known.get(stream.name), { stream, alarms });
  for (const [id, { now }] of Object.entries(GRAPHS)) history[id] = [...history[id], now(stream)].slice(-POINTS);
  const isOn = [stream.inputs, stream.outputs].every((flows) => flows.some((/** @type {any} */ it) => it.enabled));
  const health = stream.alarms.map(spaced).join("\n") || (isOn ? "ok" : "off");
  const latency = stream.latency_ns ? time(stream.latency_ns.p99) : "–";
  setText(row.cells[0], stream.name);
  showHealth(row.cells[1], alarms, health);
  showRoute(row.cells[2], stream, alarms);
  [format(stream), megabits(stream.rates.bits_out), count(stream.packets_lost), latency]
    .forEach((text, index) => setText(row.cells[3 + index], text));
}

/** Filters the streams, puts those with alarms first, and shows the view that is open. */
async function arrange() {
  const words = byId("filter").value.toLowerCase();
  const all = [...known.values()].sort((one, other) => TONES.indexOf(tone(one.alarms)) - TONES.indexOf(tone(other.alarms)));
  all.forEach(({ row, alarms }, place) => {
    row.hidden = !row.textContent.toLowerCase().includes(words) || (byId("troubled").checked && !alarms.length);
    if (byId("rows").children[place] !== row) byId("rows").insertBefore(row, byId("rows").children[place]);
  });
  const rows = all.map(({ row }) => row).filter((row) => !row.hidden);
  byId("empty").hidden = rows.length > 0;
  showWall(rows, select);
  if (!byId("system").hidden) showSystem(status);
  if (!byId("events").hidden) await showEvents(words);
}

async function showDetail() {
  known.forEach(({ row }, name) => row.classList.toggle("selected", name === selected));
  byId("detail").hidden = !known.has(selected);
  if (!known.has(selected)) return;
  const { stream, alarms, history } = known.get(selected);
  const hour = byId("hour").checked && (await read(`${streamPath(stream.name)}/graphs`));
  if (stream.name !== selected) return;
  setText(byId("title"), stream.name);
  const explained = alarms.map((it) => element("li", { className: tone([it]) }, [spaced(it.alarm), it.cause].filter(Boolean).join(": ")));
  byId("alarms").replaceChildren(...explained);
  for (const [id, { key, now, colour, words }] of Object.entries(GRAPHS)) {
    draw(byId(id), hour[key] ?? history[id], colour, words);
    setText(byId(`${id}-now`), id === "latency" && !stream.latency_ns ? "–" : words(now(stream)));
  }
  const isNews = (/** @type {string} */ key) => /^dropped_|^packets_(late|early|reordered|repaired|resent)|^restarts|^failovers|^seconds_/.test(key) && stream[key] > 0;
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

function show() {
  const { streams, workers, alarms, clock } = status;
  const names = new Set(streams.map((/** @type {any} */ stream) => stream.name));
  for (const [name, { row }] of known) {
    if (!names.has(name) && known.delete(name)) row.remove();
  }
  const bySubject = new Map();
  for (const raised of alarms) bySubject.set(raised.subject, [...(bySubject.get(raised.subject) ?? []), raised]);
  for (const stream of streams) showRow(stream, (bySubject.get(stream.name) ?? []).filter((it) => stream.alarms.includes(it.alarm)));
  const kinds = alarms.map((/** @type {any} */ raised) => raised.alarm);
  const counts = [...new Set(kinds)].map((kind) => `${kinds.filter((/** @type {string} */ it) => it === kind).length} × ${spaced(kind)}`);
  showHealth(byId("health"), alarms, counts.join(", ") || "no alarms");
  const bits = streams.reduce((/** @type {number} */ sum, /** @type {any} */ stream) => sum + stream.rates.bits_out, 0);
  setText(byId("totals"), `${streams.length} stream${streams.length === 1 ? "" : "s"}, ${(bits / 1e9).toFixed(2)} Gb/s out`);
  const cores = workers.map((/** @type {any} */ worker) => `core ${worker.core}: ${Math.round(worker.busy * 100)}% busy`);
  setText(byId("host"), [...cores, `clock: ${clock.ptp?.state ?? clock.source}`].join(" · "));
  selected ??= streams[0]?.name;
}

async function refresh() {
  try {
    // The gateway may have been restarted under another name.
    if (!status || document.body.classList.contains("stale")) byId("name").textContent = document.title = (await read("api/v1/gateway")).name;
    status = await read("api/v1/status");
    document.body.classList.remove("stale");
    show();
    await arrange();
    await showDetail();
  } catch {
    document.body.classList.add("stale");
    showHealth(byId("health"), [{ severity: "critical" }], "the gateway does not answer; these figures are old");
  }
}

/** @param {(name: string) => Promise<void>} action on the selected stream */
const act = (action) => async (/** @type {any} */ { target: button }) => {
  button.disabled = true;
  setText(byId("notice"), "");
  await action(selected).catch((error) => setText(byId("notice"), error.message));
  button.disabled = false;
};
const edit = (/** @type {string | null} */ name) => openEditor(name, status.ports.map((/** @type {any} */ port) => port.name), select);

for (const button of document.querySelectorAll("nav button")) {
  button.onclick = () => {
    document.querySelectorAll("nav button").forEach((other) => other.classList.toggle("current", other === button));
    document.querySelectorAll(".view").forEach((view) => (view.hidden = view.id !== button.dataset.view));
    arrange();
  };
}
byId("filter").oninput = byId("troubled").onchange = arrange;
byId("hour").onchange = showDetail;
byId("add").onclick = () => edit(null);
byId("edit").onclick = act(edit);
byId("remove").onclick = act(async (name) => {
  if (confirm(`Take “${name}” off air and remove it?`)) await request("DELETE", streamPath(name));
});
byId("record").onclick = act(async (name) => {
  const response = await request("POST", `${streamPath(name)}/recording?seconds=2`);
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download: response.headers.get("Content-Disposition").split('"')[1] }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
