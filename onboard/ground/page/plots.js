// The last minute of rate, loss, power and temperature, each against its dashed limit.

import { colour, find, rateText, roundUp, short, surface } from "./common.js";

const SPAN_MS = 60000;
const STEP_MS = 500;
const LEFT = 34;
const known = Number.isFinite;

// `read` gives the value, its limit and the caption. The aircraft's figures are null while they are not fresh.
const PLOTS = [
  { id: "rate", least: 10, read: (link, air) => {
    const target = air?.link.target;
    return [link.bitrate / 1e3, target && target / 1e3, rateText(link.bitrate) + (target ? ` of ${rateText(target)}` : "")];
  } },
  { id: "loss", least: 10, read: (link) => {
    const loss = link.state === "up" ? 100 * link.loss : null;
    return [loss, null, known(loss) ? `${loss.toFixed(1)} % before repair` : "no data"];
  } },
  { id: "power", least: 1, read: (link, air) => {
    const { watts, budget, estimated } = air?.power ?? {};
    const text = `${watts?.toFixed(1)}${budget ? ` of ${short(budget)}` : ""} W${estimated ? ", estimated" : ""}`;
    return [watts, budget, known(watts) ? text : "no data"];
  } },
  { id: "heat", least: 50, read: (link, air) => {
    const { temperature, limit } = air?.power ?? {};
    if (!known(temperature)) return [null, null, air ? "no sensor" : "no data"];
    return [temperature, limit, `${temperature.toFixed(0)} of ${limit} °C`];
  } },
].map((plot) => ({ ...plot, samples: [] }));

function trace(pen, points, ink, dashes) {
  pen.beginPath();
  points.forEach(([x, y], at) => known(y) && pen[known(points[at - 1]?.[1]) ? "lineTo" : "moveTo"](x, y));
  Object.assign(pen, { strokeStyle: ink, lineWidth: 2 }).setLineDash(dashes);
  pen.stroke();
}

function draw(plot, now) {
  const { pen, width, height } = surface(find(`#plot-${plot.id} canvas`));
  const top = roundUp(Math.max(plot.least, ...plot.samples.flatMap(({ value, limit }) => [value, limit]).filter(known)));
  const y = (value) => (known(value) ? height - 17 - (height - 23) * value / top : null);
  const x = (time) => width - (width - LEFT) * (now - time) / SPAN_MS;
  for (const level of [0, top / 2, top]) {
    Object.assign(pen, { fillStyle: colour("line") }).fillRect(LEFT, y(level), width, 1);
    Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "right" }).fillText(short(level), LEFT - 4, y(level) + 4);
  }
  pen.fillText("now", width, height - 2);
  Object.assign(pen, { textAlign: "left" }).fillText("60 s ago", LEFT, height - 2);
  trace(pen, plot.samples.map(({ time, limit }) => [x(time), y(limit)]), colour("warn"), [5, 4]);
  trace(pen, plot.samples.map(({ time, value }) => [x(time), y(value)]), colour("accent"), []);
}

export function showPlots(link, air) {
  const now = performance.now();
  for (const plot of PLOTS) {
    if (now - plot.samples.at(-1)?.time < STEP_MS) continue;
    const [value, limit, caption] = plot.read(link, air);
    plot.samples = [...plot.samples.filter(({ time }) => now - time < SPAN_MS), { time: now, value, limit }];
    find(`#plot-${plot.id} output`).textContent = caption;
    draw(plot, now);
  }
}
