// What the page's parts share. Everything from the aircraft goes into the page as text, never as markup.

export const find = (selector) => document.querySelector(selector);
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
export const ask = (path, ms = 3000, options = {}) => fetch(path, { signal: AbortSignal.timeout(ms), ...options });

export async function askJson(path) {
  const reply = await ask(path);
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

/** Runs `step` for ever, `ms` apart, whatever it throws. It rests while the page is hidden. */
export async function repeat(ms, step) {
  for (;;) {
    const worked = !document.hidden && (await step().then(() => true, () => false));
    if (ms || !worked) await pause(worked ? ms : 500);
  }
}

export function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

/** Replaces a list's items only when they differ, so that a selection or a click in it survives. */
export function fill(parent, items, make) {
  const key = JSON.stringify(items);
  if (parent.filledWith !== key) parent.replaceChildren(...items.flatMap(make));
  parent.filledWith = key;
}

/** A cleared context that draws in CSS pixels, sharp on any screen. */
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.lineJoin = "round";
  return { pen, width, height };
}

/** The first of 1, 2, 5, 10, 20 and so on that is not below `value`. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((step) => step * power >= value) * power;
}

export const short = (value) => `${Number(value.toPrecision(3))}`;
export const rateText = (bits) => (bits >= 999500 ? `${short(bits / 1e6)} Mbit/s` : `${short(bits / 1e3)} kbit/s`);
export const timeText = (seconds) => (seconds < 1 ? `${Math.round(seconds * 1000)} ms` : `${Math.round(seconds)} s`);

/** Sends a command to the aircraft, and shows why if it fails. */
export async function command(body) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const reply = await ask("command", 15000, options).catch(() => null);
  find("#answer").textContent = reply ? await reply.text() : "The receiver did not answer.";
}
