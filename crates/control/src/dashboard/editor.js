// The form that adds or changes a stream. Keys that it has no field for are kept.

import { byId, element, request, streamPath } from "./page.js";

const KEYS = ["name", "mode", "pacing", "payload_size", "delay", "reorder_window"];
const MOST = { input: 2, backup: 2, output: 16 };
/** The less common keys of a flow, each with its kind of field and its default. `fec.` names a key of the `fec` table. */
const OF_ANY_FLOW = {
  enabled: ["checkbox", true], vlan: ["number", "untagged"], rtcp: ["choice"], rtcp_port: ["number", "the next port"], sdp: ["text", "no file"],
  "fec.address": ["text", "that of the media"], "fec.column_port": ["number", "2 ports on"], "fec.row_port": ["number", "4 ports on"],
};
const OF_INPUT = { ...OF_ANY_FLOW, sdp_text: ["long", "Paste an SDP, and leave the address empty"] };
const OF_OUTPUT = {
  ...OF_ANY_FLOW, source_port: ["number", "the destination's"], rtcp_source_port: ["number", "the next port"], dscp: ["number", "34"],
  ttl: ["number", "64"], mac: ["text", "found by itself"], circuit_breaker: ["checkbox", false],
};
const form = byId("form");
/** @type {{ports: string[], conditions: Record<string, string>, done: (name: string) => void}} */
let session;

/** The fields for a flow's `fec`, `rist` and `srtp_key_file`. @param {"input" | "output"} side @param {Record<string, any>} flow */
function protectionFields(side, { fec, rist, srtp_key_file: keyFile }) {
  const choices = [["no FEC", ""], ["ST 2022-5", "2022-5"], ["ST 2022-1", "2022-1"]];
  const format = element("select", { className: "fec", ariaLabel: "FEC" }, ...choices.map(([text, value]) => new Option(text, value)));
  format.value = fec && fec.enabled !== false ? (fec.format ?? "2022-5") : "";
  const [columns, rows] = ["columns", "rows"].map((key) =>
    element("input", { className: key, type: "number", min: 1, placeholder: "10", value: fec?.[key] ?? "" }));
  const rowParity = element("input", { className: "row_parity", type: "checkbox", checked: fec?.row_parity ?? side === "input" });
  const resends = element("input", { className: "rist", type: "checkbox", checked: Boolean(rist) });
  const key = element("input", { className: "srtp_key_file", ariaLabel: "SRTP key file", placeholder: "SRTP key file", value: keyFile ?? "" });
  const matrix = [[columns, " columns"], [rows, " rows"], [rowParity, " row parity"]].map((parts) => element("label", {}, ...parts));
  (format.onchange = () => matrix.forEach((field) => (field.hidden = !format.value)))();
  const size = (/** @type {HTMLInputElement} */ field) => Number(field.value) || undefined;
  const row_parity = () => (rowParity.checked === (side === "input") ? undefined : rowParity.checked);
  const named = () => (format.value === "2022-5" && !fec?.format ? undefined : format.value);
  const table = () => ({ ...fec, enabled: undefined, format: named(), columns: size(columns), rows: size(rows), row_parity: row_parity() });
  return {
    line: element("div", { className: "protection" }, format, ...matrix, element("label", {}, resends, " RIST"), key),
    read: () => ({
      fec: format.value ? table() : fec && { ...fec, enabled: false },
      rist: resends.checked || undefined,
      srtp_key_file: key.value || undefined,
    }),
  };
}

/** @param {string} key @param {any[]} kind @param {any} value @returns {{label: HTMLElement, read: () => any}} */
function keyField(key, [type, usual], value) {
  const className = key.replace(".", "_");
  if (type === "checkbox") {
    const box = element("input", { className, type, checked: value ?? usual });
    return { label: element("label", {}, box, key), read: () => (box.checked === usual ? undefined : box.checked) };
  }
  const choices = [new Option("as the stream", ""), new Option("on", "true"), new Option("off", "false")];
  const field = type === "choice" ? element("select", { className }, ...choices)
    : type === "long" ? element("textarea", { className, placeholder: usual })
    : element("input", { className, type, placeholder: usual });
  field.value = String(value ?? "");
  const parse = { number: Number, choice: JSON.parse }[type] ?? String;
  return { label: element("label", {}, key, field), read: () => (field.value.trim() ? parse(field.value) : undefined) };
}

/** @param {string} side @param {Record<string, any>} flow */
function furtherFields(side, flow) {
  const keys = Object.entries(side === "output" ? OF_OUTPUT : OF_INPUT);
  const fields = keys.map(([key, kind]) => ({ key, ...keyField(key, kind, key.split(".").reduce((it, step) => it?.[step], flow)) }));
  const labels = fields.map((field) => field.label);
  const long = side === "output" ? [] : [labels.pop()];
  const summary = element("summary", {}, side === "output" ? "More keys" : "More keys, or an SDP");
  return {
    part: element("details", {}, summary, element("div", { className: "fields" }, ...labels), ...long),
    write: (/** @type {Record<string, any>} */ table) => {
      for (const { key, read } of fields) Object.assign((key.includes(".") ? table.fec : table) ?? {}, { [key.split(".").at(-1)]: read() });
      return table;
    },
  };
}

/** @param {string} side @param {Record<string, any>} flow */
function addFlow(side, flow) {
  if (byId(side).children.length >= MOST[side]) return;
  const port = element("select", { ariaLabel: "Port" }, ...session.ports.map((name) => new Option(name, name)));
  port.value = flow.port ?? session.ports[0];
  const text = (/** @type {string} */ key, /** @type {string} */ placeholder) =>
    element("input", { className: key, ariaLabel: key, placeholder, value: flow[key] ?? "" });
  const fields = { port, address: text("address", "239.1.1.1:5004") };
  if (side !== "output") fields.source = text("source", "from any source");
  const remove = element("button", { type: "button", ariaLabel: "Remove", onclick: () => row.remove() }, "✕");
  const [protection, further] = [protectionFields(side === "output" ? side : "input", flow), furtherFields(side, flow)];
  const row = element("div", { className: "flow" }, ...Object.values(fields), remove, protection.line, further.part);
  row.read = () => further.write({
    ...flow,
    ...Object.fromEntries(Object.entries(fields).map(([key, field]) => [key, field.value || undefined])),
    ...protection.read(),
  });
  byId(side).append(row);
}

/**
 * @param {string | null} name of the stream to change
 * @param {string[]} ports @param {(name: string) => void} done
 */
export async function openEditor(name, ports, done) {
  const response = name === null ? null : await request("GET", streamPath(name));
  const table = await response?.json();
  // The gateway then refuses the form if someone else has been quicker.
  session = { ports, conditions: response ? { "If-Match": response.headers.get("ETag") } : { "If-None-Match": "*" }, done };
  const { input, backup = [], output, ...others } = table ?? { mode: "slice", input: [{}], output: [{ port: ports.at(-1) }] };
  for (const key of KEYS) {
    form.elements[key].value = others[key] ?? "";
    delete others[key];
  }
  form.elements.name.readOnly = Boolean(table);
  form.elements.others.value = Object.keys(others).length ? JSON.stringify(others) : "";
  for (const [side, flows] of Object.entries({ input, backup, output })) {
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
  for (const side of Object.keys(MOST)) table[side] = [...byId(side).children].map((row) => row.read());
  if (!table.backup.length) delete table.backup;
  // A controller's transport file would prevail over a pasted SDP.
  if (table.nmos && table.input.some((/** @type {any} */ flow) => flow.sdp_text)) table.nmos.transport_file = table.nmos.last_sdp = undefined;
  await request("PUT", streamPath(table.name), table, session.conditions);
  byId("editor").close();
  session.done(table.name);
}

form.onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  apply().catch((error) => (byId("refusal").textContent = error.message));
};
byId("cancel").onclick = () => byId("editor").close();
for (const side of Object.keys(MOST)) byId(`more-${side}`).onclick = () => addFlow(side, {});
