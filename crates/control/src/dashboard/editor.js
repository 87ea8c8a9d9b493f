// The form that adds or changes a stream. Keys that it has no field for are kept.

import { byId, change, element, streamPath } from "./page.js";

const KEYS = ["name", "mode", "pacing", "payload_size", "delay", "reorder_window"];
const MOST = { input: 2, output: 16 };
const form = byId("form");
/** @type {{ports: string[], taken: string[], done: (name: string) => void}} */
let session;

/** The fields for a flow's `fec`, `rist` and `srtp_key_file`. @param {"input" | "output"} side @param {Record<string, any>} flow */
function protectionFields(side, { fec, rist, srtp_key_file: keyFile }) {
  const choices = [["no FEC", ""], ["ST 2022-5", "2022-5"], ["ST 2022-1", "2022-1"]];
  const format = element("select", { className: "fec", ariaLabel: "FEC" }, ...choices.map(([text, value]) => new Option(text, value)));
  format.value = fec && fec.enabled !== false ? (fec.format ?? "2022-5") : "";
  const [columns, rows] = ["columns", "rows"].map((key) =>
    element("input", { className: key, type: "number", min: 1, ariaLabel: key, placeholder: `10 ${key}`, value: fec?.[key] ?? "" }));
  const rowParity = element("input", { className: "row_parity", type: "checkbox", checked: fec?.row_parity ?? side === "input" });
  const resends = element("input", { className: "rist", type: "checkbox", checked: Boolean(rist) });
  const key = element("input", { className: "srtp_key_file", ariaLabel: "SRTP key file", placeholder: "SRTP key file", value: keyFile ?? "" });
  const matrix = [columns, rows, element("label", {}, rowParity, " row parity")];
  (format.onchange = () => matrix.forEach((field) => (field.hidden = !format.value)))();
  const size = (/** @type {HTMLInputElement} */ field) => Number(field.value) || undefined;
  const row_parity = () => (rowParity.checked === (side === "input") ? undefined : rowParity.checked);
  const table = () => ({ ...fec, enabled: undefined, format: format.value, columns: size(columns), rows: size(rows), row_parity: row_parity() });
  return {
    line: element("div", { className: "protection" }, format, ...matrix, element("label", {}, resends, " RIST"), key),
    read: () => ({
      fec: format.value ? table() : fec && { ...fec, enabled: false },
      rist: resends.checked || undefined,
      srtp_key_file: key.value || undefined,
    }),
  };
}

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
  const protection = protectionFields(side, flow);
  const row = element("div", { className: "flow" }, ...Object.values(fields), remove, protection.line);
  row.read = () => ({
    ...flow,
    ...Object.fromEntries(Object.entries(fields).map(([key, field]) => [key, field.value || undefined])),
    ...protection.read(),
  });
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
