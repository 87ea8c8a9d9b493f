// The form that adds or changes a stream. Keys that it has no field for are kept.

import { byId, change, element, streamPath } from "./page.js";

const KEYS = ["name", "mode", "pacing", "payload_size", "delay", "reorder_window"];
const MOST = { input: 2, output: 16 };
const form = byId("form");
/** @type {{ports: string[], taken: string[], done: (name: string) => void}} */
let session;

/** @param {"input" | "output"} side @param {Record<string, any>} flow */
function addFlow(side, flow) {
  if (byId(side).children.length >= MOST[side]) return;
  const port = element("select", { ariaLabel: "Port" }, ...session.ports.map((name) => new Option(name, name)));
  port.value = flow.port ?? session.ports[0];
  const text = (/** @type {string} */ key, /** @type {string} */ placeholder) =>
    element("input", { className: key, ariaLabel: key, placeholder, value: flow[key] ?? "" });
  const fields = { port, address: text("address", "239.1.1.1:5004") };
  if (side === "input") fields.source = text("source", "from any source");
  const remove = element("button", { type: "button", ariaLabel: "Remove", onclick: () => row.remove() }, "✕");
  const row = element("div", { className: "flow" }, ...Object.values(fields), remove);
  row.read = () => ({ ...flow, ...Object.fromEntries(Object.entries(fields).map(([key, field]) => [key, field.value || undefined])) });
  byId(side).append(row);
}

/**
 * @param {Record<string, any> | null} table of the stream to change
 * @param {string[]} ports @param {string[]} taken the names in use @param {(name: string) => void} done
 */
export function openEditor(table, ports, taken, done) {
  session = { ports, taken: table ? [] : taken, done };
  const { input, output, ...others } = table ?? { mode: "slice", input: [{}], output: [{ port: ports.at(-1) }] };
  for (const key of KEYS) {
    form.elements[key].value = others[key] ?? "";
    delete others[key];
  }
  form.elements.name.readOnly = Boolean(table);
  form.elements.others.value = Object.keys(others).length ? JSON.stringify(others) : "";
  for (const [side, flows] of Object.entries({ input, output })) {
    byId(side).replaceChildren();
    flows.forEach((/** @type {object} */ flow) => addFlow(side, flow));
  }
  byId("editor-title").textContent = table ? "Change the stream" : "Add a stream";
  byId("refusal").textContent = "";
  byId("editor").showModal();
}

async function apply() {
  const table = JSON.parse(form.elements.others.value || "{}");
  for (const key of KEYS) {
    const { value, type } = form.elements[key];
    if (value) table[key] = type === "number" ? Number(value) : value;
  }
  for (const side of ["input", "output"]) table[side] = [...byId(side).children].map((row) => row.read());
  if (session.taken.includes(table.name)) throw new Error("another stream has this name");
  await change("PUT", streamPath(table.name), table);
  byId("editor").close();
  session.done(table.name);
}

form.onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  apply().catch((error) => (byId("refusal").textContent = error.message));
};
byId("cancel").onclick = () => byId("editor").close();
byId("more-input").onclick = () => addFlow("input", {});
byId("more-output").onclick = () => addFlow("output", {});
