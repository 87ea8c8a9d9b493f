// A line over time, from zero up.

/** The seconds that the page itself remembers. */
export const POINTS = 120;

/** @param {HTMLCanvasElement} canvas @param {number[]} values @param {string} colour @param {(value: number) => string} words */
export function draw(canvas, values, colour, words) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  const most = Math.max(0, ...values);
  // A short history is spread out, so that there is something to see at once.
  const step = width / Math.max(values.length - 1, 15);
  const x = (/** @type {number} */ index) => width - (values.length - 1 - index) * step;
  pen.scale(devicePixelRatio, devicePixelRatio);
  values.forEach((value, index) => pen.lineTo(x(index), height - 2 - (value / (most || 1)) * (height - 20)));
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5 }).stroke();
  pen.lineTo(width, height);
  pen.lineTo(x(0), height);
  Object.assign(pen, { fillStyle: `${colour}22` }).fill();
  Object.assign(pen, { fillStyle: "#97a3b6", font: "10px system-ui" }).fillText(`most ${words(most)}`, 4, 11);
}
