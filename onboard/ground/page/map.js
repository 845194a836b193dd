// The flight's track, over the ground seen so far and the map of earlier flights. North is up.

import { ask, askJson, colour, find, repeat, roundUp, surface } from "./common.js";

const METRES_PER_DEGREE = 111320;
const LEAST_SPAN_M = 200;
const images = { history: null, seen: null };
let seenVersion = 0;

async function load(name) {
  const image = await createImageBitmap(await (await ask(`${name}.png`, 20000)).blob());
  images[name]?.close();
  images[name] = image;
}

/** A function from latitude and longitude to pixels that keeps all these places in view, and its pixels a metre. */
function projection(places, width, height) {
  const [lat0, lon0] = places[0];
  const east = METRES_PER_DEGREE * Math.cos(lat0 * Math.PI / 180);
  const metres = ([lat, lon]) => [((lon - lon0 + 540) % 360 - 180) * east, (lat0 - lat) * METRES_PER_DEGREE];
  const [across, down] = [0, 1].map((axis) => {
    const values = places.map((place) => metres(place)[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { middle: (low + high) / 2, span: Math.max(1.5 * (high - low), LEAST_SPAN_M) };
  });
  const scale = Math.min(width / across.span, height / down.span);
  const project = (place) => {
    const [x, y] = metres(place);
    return [width / 2 + (x - across.middle) * scale, height / 2 + (y - down.middle) * scale];
  };
  return { project, scale };
}

function drawTrack(pen, points) {
  pen.beginPath();
  points.forEach((point) => pen.lineTo(...point));
  Object.assign(pen, { strokeStyle: "#000a", lineWidth: 4 }).stroke();
  Object.assign(pen, { strokeStyle: colour("accent"), lineWidth: 2 }).stroke();
  pen.beginPath();
  pen.arc(...points.at(-1), 5, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: "#fff" }).fill();
  pen.stroke();
}

function draw(map) {
  const { pen, width, height } = surface(find("#map"));
  const corners = ({ north, west, south, east }) => [[north, west], [south, east]];
  const places = map.track.length ? map.track : map.history ? corners(map.history) : null;
  if (!places) {
    Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "center" }).fillText("No position", width / 2, height / 2);
    return;
  }
  const { project, scale } = projection(places, width, height);
  for (const name of ["history", "seen"].filter((each) => map[each] && images[each])) {
    const [[left, top], [right, bottom]] = corners(map[name]).map(project);
    pen.globalAlpha = name === "history" ? 0.5 : 1;
    pen.drawImage(images[name], left, top, right - left, bottom - top);
  }
  pen.globalAlpha = 1;
  if (map.track.length) drawTrack(pen, map.track.map(project));
  const bar = roundUp(30 / scale);
  Object.assign(pen, { fillStyle: colour("ink") }).fillRect(8, height - 10, bar * scale, 2);
  pen.fillText(bar < 1000 ? `${bar} m` : `${bar / 1000} km`, 8, height - 15);
  pen.fillText("N ↑", width - 28, 16);
}

repeat(1500, async () => {
  const map = await askJson("map.json");
  if (map.history && !images.history) await load("history");
  if (map.seen && map.version !== seenVersion) await load("seen");
  seenVersion = map.version;
  draw(map);
});
