// The wall of thumbnails. Each costs the gateway a decoding, so only those on screen are fetched, one at a time.

import { byId, element, request, setText, streamPath } from "./page.js";

const RENEWAL_MS = 5000;
/** @type {Map<string, {tile: HTMLElement, picture: HTMLElement, badge: HTMLElement, fetched: number}>} */
const tiles = new Map();
let isFetching = false;
/** The operator has declined to give the token, and is not asked again until the wall is opened anew. */
let isDeclined = false;

/** @param {string} name @param {(name: string) => void} select */
function makeTile(name, select) {
  const [picture, badge] = [element("div", { className: "picture" }), element("span")];
  const tile = element("figure", { onclick: () => select(name) }, picture, element("figcaption", {}, element("b", {}, name), badge));
  return { tile, picture, badge, fetched: -Infinity };
}

/** @param {HTMLElement} tile @returns {boolean} */
function isOnScreen(tile) {
  const { top, bottom, height } = tile.getBoundingClientRect();
  return height > 0 && bottom > 0 && top < innerHeight && !document.hidden;
}

/** @param {HTMLElement} picture @param {Node | string} content */
function replacePicture(picture, content) {
  URL.revokeObjectURL(picture.querySelector("img")?.src ?? "");
  picture.replaceChildren(content);
}

async function fetchDue() {
  isFetching = true;
  while (!isDeclined) {
    const due = [...tiles].filter(([, it]) => performance.now() - it.fetched > RENEWAL_MS && isOnScreen(it.tile));
    if (!due.length) break;
    const [name, oldest] = due.reduce((one, other) => (other[1].fetched < one[1].fetched ? other : one));
    try {
      const src = URL.createObjectURL(await (await request("GET", `${streamPath(name)}/thumbnail`)).blob());
      const image = element("img", { src, alt: name });
      await image.decode();
      replacePicture(oldest.picture, image);
    } catch (error) {
      replacePicture(oldest.picture, error.message);
      isDeclined = error.cause === 401;
    }
    oldest.fetched = performance.now();
  }
  isFetching = false;
}

/** Shows a tile for each row of the list, in the same order. @param {HTMLTableRowElement[]} rows @param {(name: string) => void} select */
export function showWall(rows, select) {
  const wall = byId("wall");
  isDeclined &&= !wall.hidden;
  const names = new Set(wall.hidden ? [] : rows.map((row) => row.cells[0].textContent));
  for (const [name, { tile, picture }] of tiles) {
    if (names.has(name)) continue;
    replacePicture(picture, "");
    tile.remove();
    tiles.delete(name);
  }
  if (wall.hidden) return;
  rows.forEach(({ cells: [{ textContent: name }, health] }, place) => {
    if (!tiles.has(name)) tiles.set(name, makeTile(name, select));
    const { tile, badge } = tiles.get(name);
    badge.className = health.className;
    setText(badge, health.textContent.replaceAll("\n", ", "));
    if (wall.children[place] !== tile) wall.insertBefore(tile, wall.children[place] ?? null);
  });
  if (!isFetching) fetchDue();
}
