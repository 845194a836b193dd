// Shows the status, and sends the operator's settings.

import { askJson, command, element, fill, find, rateText, repeat, timeText } from "./common.js";
import "./map.js";
import { showPlots } from "./plots.js";
import { viewer } from "./viewer.js";

const FRESH_S = 20;
const SETTLE_MS = 3000; // The aircraft's status takes a moment to show a new setting.
const RATES = [1e3, 1e4, 1e5, 1e6, 1e7]
  .flatMap((power) => [1, 1.2, 1.5, 2, 2.4, 3, 4, 5, 6, 8].map((step) => Math.round(step * power)))
  .filter((rate) => rate >= 2400 && rate <= 2e7);
const slider = find("#bitrate");
let sliderBusyUntil = 0;

function showLink(state, text) {
  document.body.dataset.link = state;
  find("#link").textContent = text;
  document.title = state === "lost" ? `${text} · Overfly` : "Overfly";
}

function showVeil(headline, detail = "") {
  find("#veil").hidden = !headline;
  find("#live").classList.toggle("stale", Boolean(headline));
  find("#veil strong").textContent = headline;
  find("#veil span").textContent = detail;
}

function whyStale(link, source) {
  if (link.state === "lost") return "LINK LOST";
  if (source?.streaming === false) return "STREAM STOPPED";
  return { frozen: "CAMERA FROZEN", waiting: "NO CAMERA", ended: "SOURCE ENDED" }[source?.state] ?? "OLD PICTURE";
}

function showPicture(link, channel, source) {
  const has = Number.isFinite(channel?.age);
  if (!has) showVeil(link.state === "lost" ? "LINK LOST" : "No picture yet");
  else if (channel.stale || link.state === "lost") showVeil(whyStale(link, source), `This picture is ${timeText(channel.age)} old`);
  else showVeil("");
  const quality = source?.psnr ? ` · ${source.psnr} dB` : "";
  const format = has ? `${channel.width}×${channel.height} · ${channel.fps.toFixed(0)} frames/s${quality}` : "";
  find("#format").textContent = viewer.note || format;
  find("#age").textContent = has ? `${timeText(channel.age)} old` : "";
  const height = Number.isFinite(channel?.altitude) ? `, ${channel.altitude.toFixed(0)} m` : "";
  find("#place").textContent = channel?.position ? channel.position.map((part) => part.toFixed(5)).join(", ") + height : "";
  find("#text-card").hidden &&= !channel?.texts.length;
  fill(find("#texts"), channel?.stale ? [] : channel?.texts ?? [], (text) => element("li", text));
}

function showChannels(channels, air) {
  const count = Math.max(air?.sources.length ?? 0, ...channels.map(({ channel }) => channel + 1));
  const names = Array.from({ length: count > 1 ? count : 0 }, (_, at) => air?.sources[at]?.name ?? `source ${at}`);
  fill(find("#channels"), names.map((name, at) => [name, at === viewer.channel]), ([name, chosen], at) => {
    const button = Object.assign(element("button", name), { ariaPressed: chosen });
    button.onclick = () => { viewer.channel = at; };
    return button;
  });
}

function showAircraft(air, source) {
  const archive = source?.archive;
  const rows = source ? [
    ["mode", source.mode],
    ...Object.entries(source.backends),
    ["power step", air.power.step],
    ["frames", `${source.coded} coded, ${source.dropped} dropped`],
    ...(archive ? [["archive", `${archive.frames} frames, ${archive.dropped} dropped`]] : []),
    ...(archive?.free_mb ? [["card", `${(archive.free_mb / 1000).toFixed(1)} GB free`]] : []),
  ] : [["status", "none from the aircraft"]];
  fill(find("#backends"), rows, ([name, value]) => [element("dt", name), element("dd", value)]);
  const record = Object.assign(find("#record"), { hidden: !archive, ariaPressed: Boolean(archive?.recording) });
  record.textContent = archive?.recording ? "Recording" : "Not recording";
  const autopilot = air?.mavlink && (!air.mavlink.connected ? "no autopilot" : air.mavlink.armed ? "armed" : "disarmed");
  const battery = Number.isFinite(air?.power.battery) && `battery ${air.power.battery} %`;
  find("#vehicle").textContent = [autopilot, battery].filter(Boolean).join(" · ");
  viewer.hasRegions = !source || source.regions > 0;
}

function showSlider(link, air) {
  slider.disabled = link.state !== "up";
  if (performance.now() < sliderBusyUntil) return;
  const [limit, ceiling] = [air?.link.limit, air?.link.ceiling ?? Infinity];
  slider.max = RATES.filter((rate) => rate <= ceiling).length - 1;
  slider.value = RATES.filter((rate) => rate <= (limit ?? link.bitrate)).length - 1;
  find("#bitrate-text").textContent = limit ? rateText(limit) : air ? "not limited" : "";
}

function show({ link, channels, air, air_age: airAge, compare }) {
  const silence = `LINK LOST for ${timeText(link.silence ?? 0)}`;
  showLink(link.state, { waiting: "Waiting for the aircraft", up: "Link up", lost: silence }[link.state]);
  const [channel, source] = [channels.find((each) => each.channel === viewer.channel), air?.sources[viewer.channel]];
  const fresh = link.state === "up" && airAge < FRESH_S ? air : null;
  showPicture(link, channel, source);
  showChannels(channels, air);
  showAircraft(air, source);
  showSlider(link, air);
  showPlots(link, fresh);
  const faults = [link.fault, ...channels.map(({ fault }) => fault), ...(fresh?.faults ?? [])];
  fill(find("#faults"), faults.filter(Boolean), (text) => element("li", text));
  find("#compare").hidden = !compare;
  find("#compare figcaption").textContent = compare;
}

slider.oninput = () => {
  sliderBusyUntil = Infinity;
  find("#bitrate-text").textContent = rateText(RATES[slider.value]);
};
slider.onchange = async () => {
  await command({ bitrate: RATES[slider.value] });
  sliderBusyUntil = performance.now() + (find("#answer").textContent ? 0 : SETTLE_MS);
};
find("#record").onclick = ({ target }) => {
  const recording = target.ariaPressed === "true";
  if (!recording || confirm("Stop recording on the aircraft?")) command({ record: !recording });
};

repeat(250, async () => {
  const status = await askJson("status.json").catch(() => null);
  if (status) return show(status);
  showLink("lost", "RECEIVER NOT ANSWERING");
  showVeil("RECEIVER NOT ANSWERING", "This picture is old. Is 'overfly receive' running?");
  find("#age").textContent = "";
});
