// The pictures, what is drawn over them, and the box that the operator drags.

import { ask, askJson, colour, command, find, pause, repeat, surface } from "./common.js";

const LEAST_DRAG = 6;
const marks = find("#marks");
const picture = find("#live .picture");

/** `channel` is the source on show, `hasRegions` whether it has an ROI, and `note` what is odd about the view. */
export const viewer = { channel: 0, hasRegions: false, note: "" };
let overlay = null;
let drag = null;

/** Keeps a canvas showing the newest picture. It asks for the next only when it has drawn the last. */
function follow(canvas, wanted, drawn = () => {}) {
  let serial = 0;
  let lastQuery = null;
  repeat(0, async () => {
    const query = wanted();
    if (query === null) return pause(200);
    const reply = await ask(`picture.jpg?${query}&after=${query === lastQuery ? serial : 0}`, 10000);
    if (!reply.headers.has("X-Serial")) return pause(100);
    [lastQuery, serial] = [query, reply.headers.get("X-Serial")];
    if (reply.status === 200) {
      const image = await createImageBitmap(await reply.blob());
      Object.assign(canvas, { width: image.width, height: image.height });
      canvas.closest("figure").style.setProperty("--shape", image.width / image.height);
      canvas.getContext("2d").drawImage(image, 0, 0);
      image.close();
    } else {
      canvas.getContext("2d").clearRect(0, 0, canvas.width, canvas.height);
    }
    drawn(reply.status === 200);
  });
}

function drawQps(pen, width, height) {
  const cells = overlay.qps.flat();
  const [finest, coarsest] = [Math.min(...cells), Math.max(...cells)];
  const [across, down] = [width / overlay.qps[0].length, height / overlay.qps.length];
  const edges = (index, step) => [Math.round(index * step), Math.round((index + 1) * step) - Math.round(index * step)];
  overlay.qps.forEach((row, y) => row.forEach((qp, x) => {
    const [[left, w], [top, h]] = [edges(x, across), edges(y, down)];
    pen.fillStyle = `hsl(${50 + 200 * (qp - finest) / Math.max(coarsest - finest, 1)} 95% 55% / 40%)`;
    pen.fillRect(left, top, w, h);
  }));
  const legend = finest === coarsest ? `QP ${finest} everywhere` : `QP ${finest} (yellow) to ${coarsest} (blue)`;
  pen.font = "13px system-ui, sans-serif";
  pen.fillStyle = "#000b";
  pen.fillRect(0, height - 24, pen.measureText(legend).width + 16, 24);
  pen.fillStyle = "#fff";
  pen.fillText(legend, 8, height - 8);
}

function outline(pen, box, ink) {
  for (const [style, lineWidth] of [["#000", 4], [ink, 2]]) {
    Object.assign(pen, { strokeStyle: style, lineWidth }).strokeRect(...box);
  }
}

function drawMarks() {
  const { pen, width, height } = surface(marks);
  if (overlay && find("#show-qp").checked) drawQps(pen, width, height);
  for (const box of overlay && find("#show-roi").checked ? overlay.regions : []) {
    outline(pen, box.map((value) => value * width / picture.width), colour("warn"));
  }
  if (drag) outline(pen, draggedBox(), "#fff");
}

function pointer(event) {
  const area = marks.getBoundingClientRect();
  const within = (value, size) => Math.min(Math.max(value, 0), size);
  return [within(event.clientX - area.left, area.width), within(event.clientY - area.top, area.height)];
}

function draggedBox() {
  const [[x0, y0], [x1, y1]] = [drag.from, drag.to];
  return [Math.min(x0, x1), Math.min(y0, y1), Math.abs(x1 - x0), Math.abs(y1 - y0)];
}

const setRoi = (roi) => command({ roi, channel: viewer.channel });

function endDrag(event) {
  const box = drag && event.type === "pointerup" ? draggedBox() : null;
  drag = null;
  drawMarks();
  if (box && Math.min(box[2], box[3]) >= LEAST_DRAG) {
    const pixels = box.map((value) => Math.round(value * picture.width / marks.getBoundingClientRect().width));
    setRoi([`${find("#track").checked ? "track:" : ""}${pixels.join(",")}`]);
  }
}

marks.onpointerdown = (event) => {
  marks.setPointerCapture(event.pointerId);
  drag = { from: pointer(event), to: pointer(event) };
};
marks.onpointermove = (event) => {
  if (!drag) return;
  drag.to = pointer(event);
  drawMarks();
};
marks.onpointerup = marks.onpointercancel = endDrag;
find("#auto-roi").onclick = () => setRoi(["auto"]);
find("#clear-roi").onclick = () => setRoi([]);

const predicting = () => find("#show-prediction").checked;
follow(picture, () => `channel=${viewer.channel}&view=${predicting() ? "prediction" : "live"}`, (hasPicture) => {
  viewer.note = !predicting() ? "" : hasPicture ? "PREDICTION, not the picture" : "This frame has no prediction";
});
follow(find("#compare .picture"), () => (find("#compare").hidden ? null : "view=compare"));

// Overlays cost the link some bits, so they are asked for only while there is something to draw.
repeat(100, async () => {
  const wanted = find("#show-qp").checked || (find("#show-roi").checked && viewer.hasRegions);
  overlay = wanted ? await askJson(`overlay.json?channel=${viewer.channel}`) : null;
  drawMarks();
});
