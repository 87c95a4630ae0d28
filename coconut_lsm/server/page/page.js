"use strict";
// Stored text reaches the page only as text nodes, through `element` and `note`.
const MOST_ALERTS = 12, MOST_CHANNELS = 4, REFRESH_MS = 2000;
const $ = (id) => document.getElementById(id);
const pause = (ms) => new Promise((resume) => setTimeout(resume, ms));
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });
let token = "", about = null, counted = null, watching = null;

class Refused extends Error {}

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function note(id, text, failed = false) {
  $(id).textContent = text;
  $(id).className = failed ? "failed" : "";
}

function onSubmit(form, act) {
  $(form).addEventListener("submit", (event) => {
    event.preventDefault();
    act().catch((error) => note(`${form}-note`, error.message, true));
  });
}

// An id or an integer time may have more digits than a double keeps.
const parsed = (text) => JSON.parse(text, (_, value, context) =>
  !Number.isSafeInteger(value) && /^-?\d+$/.test(context?.source) ? context.source : value);

async function call(path, body, signal) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  if (body) headers["Content-Type"] = "application/json";
  const method = body ? "POST" : "GET";
  const reply = await fetch(path, { method, headers, body: JSON.stringify(body), signal });
  if (reply.ok) return reply;
  if (reply.status === 401) {
    $("sign-in").hidden = false;
    throw new Refused(token ? "That token is wrong." : "This service needs its token.");
  }
  const passing = reply.status === 429 || reply.status >= 500;
  throw new (passing ? Error : Refused)((await reply.json()).error);
}

const json = async (path, body) => parsed(await (await call(path, body)).text());

// What the index holds

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3));
  return `${number(bytes / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function introduce() {
  const { length, channels, normalize } = about.settings;
  const facts = [`${about.kind}, length ${length}`, channels > 1 && `${channels} channels`];
  $("about").textContent = [...facts, about.keep && `keeps ${about.keep}`].filter(Boolean).join(", ");
  for (const part of document.querySelectorAll("[data-kind]")) {
    part.hidden = part.dataset.kind !== about.kind;
  }
  $("values").placeholder = `Paste numbers${channels > 1 ? ", a line for each channel" : ""}`;
  $("length").value = length === "any" ? 64 : length;
  $("measure").textContent = normalize ? "correlation at least" : "distance at most";
  $("threshold").value = normalize ? 0.9 : 1;
  document.querySelector("main").hidden = false;
}

async function ingestRate() {
  const added = Number(/^coconut_added_total (.*)$/m.exec(await (await call("metrics")).text())[1]);
  const before = counted, now = performance.now();
  counted = { added, now };
  return before ? `${number(Number((1000 * Math.max(0, added - before.added) / (now - before.now)).toPrecision(3)))}/s` : "…";
}

async function refresh() {
  if (!about) {
    about = await json("settings");
    introduce();
  }
  const stats = await json("stats");
  const held = about.kind === "series" ? ["series"] : ["recordings", "samples"];
  const counts = held.map((name) => [name, number(stats[name])]);
  counts.push(["on disk", size(stats.disk_bytes)], ["ingest", await ingestRate()]);
  $("counts").replaceChildren(...counts.map(([name, value]) =>
    element("div", element("dt", name), element("dd", value))));
  const rows = (count) => stats.length === "any" ? "–" : number(count);
  const levels = stats.level_sizes.map((level) => [
    level.level, level.runs, rows(level.rows), size(level.disk_bytes),
    level.capacity_bytes ? `${number(100 * level.disk_bytes / level.capacity_bytes)}%` : "–",
  ]);
  $("levels").replaceChildren(...[["memtable", "–", rows(stats.memtable_rows), "–", "–"], ...levels]
    .map((cells) => element("tr", ...cells.map((cell) => element("td", cell)))));
  $("sign-in").hidden = true;
  note("status", "");
}

function showIndex() {
  return refresh().catch((error) =>
    note("status", error instanceof Refused ? error.message : "The service does not answer.", true));
}

// Patterns and pictures. Values are a list for each channel.

function pattern() {
  const text = $("values").value.replace(/[[\]]/g, " ").trim();
  if (!text) throw new Error("Paste a pattern, or take a stored one.");
  return (about.settings.channels > 1 ? text.split(/\s*\n\s*/) : [text]).map((line) => {
    const words = line.split(/[\s;]+/);
    if (words.length > 1 && words.some((word) => /^[^,]+,[^,]+$/.test(word))) {
      throw new Error("Is 1,5 one number or two? Write 1.5, or put a space after each comma.");
    }
    return line.split(/[\s,;]+/).filter(Boolean).map((word) => {
      if (Number.isFinite(Number(word))) return Number(word);
      throw new Error(`“${word.slice(0, 40)}” is not a number.`);
    });
  });
}

const sent = (channels) => [about.settings.channels > 1 ? channels : channels[0]];

async function stored(hit, length) {
  const part = `?start=${hit.offset}&stop=${hit.offset + length}`;
  const found = about.kind === "series"
    ? (await json(`series/${encodeURIComponent(hit.id)}`)).values
    : (await json(`recordings/${encodeURIComponent(hit.recording)}${part}`)).samples;
  return about.settings.channels > 1 ? found : [found];
}

function normalised(values) {
  const mean = values.reduce((sum, value) => sum + value) / values.length;
  const squares = values.reduce((sum, value) => sum + (value - mean) ** 2, 0);
  return values.map((value) => (value - mean) / (Math.sqrt(squares / values.length) || 1));
}

function picture(curves) {
  const svg = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const drawn = curves.map((curve) => about.settings.normalize ? normalised(curve) : curve.map(Number));
  const [low, high] = [Math.min, Math.max].map((end) => drawn.flat().reduce((a, b) => end(a, b)));
  const frame = svg("svg");
  frame.setAttribute("viewBox", `0 -5 ${drawn[0].length - 1} 110`);
  frame.setAttribute("preserveAspectRatio", "none");
  drawn.forEach((curve, place) => {
    const line = frame.appendChild(svg("polyline"));
    line.setAttribute("class", place ? "match" : "pattern");
    line.setAttribute("points", curve.map((y, x) => [x, 100 * (high - y) / (high - low || 1)]).join(" "));
  });
  return frame;
}

async function card(hit, asked) {
  const name = about.kind === "series"
    ? [`id ${hit.id} `, element("bdi", hit.label ?? "")]
    : [element("bdi", hit.recording), ` at ${number(hit.offset)}`];
  const score = hit.correlation === null
    ? `distance ${hit.distance.toPrecision(3)}` : `correlation ${hit.correlation.toFixed(3)}`;
  const time = String(hit.time ?? "").replace(/T(.*?)\..*/, " $1 UTC");
  const caption = element("figcaption", element("b", ...name), element("small", score), element("small", time));
  try {
    const values = await stored(hit, asked[0].length);
    const pictures = asked.slice(0, MOST_CHANNELS).map((curve, at) => picture([curve, values[at]]));
    return element("figure", ...pictures, caption);
  } catch (error) {
    return element("figure", element("p", `Not drawn: ${error.message}`), caption);
  }
}

async function search() {
  const asked = pattern(), started = performance.now();
  $("matches").replaceChildren();
  const found = await json("search", { queries: sent(asked), k: $("k").valueAsNumber });
  const took = performance.now() - started;
  const hits = found.distances[0].map((_, rank) => Object.fromEntries(
    Object.entries(found).map(([column, lists]) => [column.slice(0, -1), lists[0][rank]])));
  $("matches").replaceChildren(...await Promise.all(hits.map((hit) => card(hit, asked))));
  note("search-note", `${hits.length} found in ${number(took)} ms. The pattern is in grey.`);
}

async function take() {
  const place = { id: $("id").value.trim(), recording: $("name").value, offset: $("offset").valueAsNumber };
  const values = await stored(place, $("length").valueAsNumber);
  if (values.flat().includes(null)) throw new Error("That stretch has a gap. Take another.");
  if (!values[0].length) throw new Error("That is past the end of the recording.");
  $("values").value = values.map((channel) => channel.join(" ")).join("\n");
  note("take-note", "");
  $("search").requestSubmit();
}

// Alerts

async function* lines(reply) {
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", piece; !(piece = await reader.read()).done;) {
    const whole = (rest + piece.value).split("\n");
    rest = whole.pop();
    yield* whole.map(parsed);
  }
}

async function follow(asked, request, signal) {
  let count = 0;
  while (!signal.aborted) {
    try {
      for await (const line of lines(await call("watch", request, signal))) {
        if (line.error) throw new Refused(line.error);
        const cards = await Promise.all(line.matches.slice(0, MOST_ALERTS).map((hit) => card(hit, asked)));
        signal.throwIfAborted();
        $("alerts").replaceChildren(...[...cards, ...$("alerts").children].slice(0, MOST_ALERTS));
        request.cursor = line.cursor;
        note("watch-note", `Watching: ${number(count += line.matches.length)} so far, the newest first.`);
      }
    } catch (error) {
      if (error instanceof Refused) throw error;
      if (!signal.aborted) note("watch-note", `Trying again, from where it stopped. ${error.message}`, true);
    }
    if (!signal.aborted) await pause(1000);
  }
}

async function watch() {
  if (watching) return watching.abort();
  const asked = pattern(), measure = about.settings.normalize ? "correlation" : "radius";
  const request = { patterns: sent(asked), [measure]: $("threshold").valueAsNumber };
  watching = new AbortController();
  $("toggle").textContent = "Stop";
  $("alerts").replaceChildren();
  try {
    await follow(asked, request, watching.signal);
    note("watch-note", "Stopped.");
  } finally {
    watching = null;
    $("toggle").textContent = "Watch";
  }
}

onSubmit("search", search);
onSubmit("take", take);
onSubmit("watch", watch);
onSubmit("sign-in", async () => {
  token = $("token").value.trim();
  if (/^[!-~]+$/.test(token)) await showIndex();
  else note("status", "A token is printable ASCII, with no spaces.", true);
});
(async () => {
  for (;; await pause(REFRESH_MS)) if ($("sign-in").hidden) await showIndex();
})();
