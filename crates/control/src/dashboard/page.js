// What the dashboard's parts share. Text only ever reaches the page as text, never as markup.

/** @param {string} id @returns {any} */
export const byId = (id) => document.getElementById(id);

/** @param {string} tag @param {object} [properties] @param {(Node | string)[]} children @returns {any} */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves alone what has not changed, so that a selection lasts. @param {Element} node @param {string} text */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** @param {string} name @returns {string} */
export const streamPath = (name) => `api/v1/streams/${encodeURIComponent(name)}`;

export const spaced = (/** @type {string} */ name) => name.replaceAll("_", " ");
export const count = (/** @type {number} */ number) => Math.round(number).toLocaleString("en");
export const time = (/** @type {number} */ nanos) =>
  Math.abs(nanos) < 1e6 ? `${(nanos / 1e3).toFixed(1)} µs` : `${(nanos / 1e6).toFixed(2)} ms`;

/** The class for the worst of some alarms. @param {{severity?: string}[]} alarms @returns {string} */
export const tone = (alarms) => (alarms.some((it) => it.severity === "critical") ? "bad" : alarms.length ? "warn" : "good");

/** @param {string} path @returns {Promise<any>} */
export const read = async (path) => (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();

let token = "";

/** @returns {Promise<boolean>} whether one was given */
function askForToken() {
  const dialog = byId("login");
  dialog.returnValue = "";
  setText(byId("wrong-token"), token ? "That token is wrong." : "");
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => {
    token = byId("token").value.trim().replace(/[^ -~]/g, "?"); // No token has such a character, and `fetch` refuses it.
    byId("token").value = "";
    resolve(dialog.returnValue === "ok");
  }, { once: true }));
}

/**
 * Asks for the token if the gateway does, and throws the gateway's reason if it refuses.
 * @param {string} method @param {string} path @param {object} [body] @param {Record<string, string>} [conditions]
 * @returns {Promise<Response>}
 */
export async function request(method, path, body, conditions) {
  for (;;) {
    const headers = { ...conditions, ...(token && { Authorization: `Bearer ${token}` }) };
    const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) });
    if (response.ok) return response;
    if (response.status !== 401 || !(await askForToken())) {
      throw new Error((await response.json().catch(() => ({}))).error ?? response.statusText, { cause: response.status });
    }
  }
}
