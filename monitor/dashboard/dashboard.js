// Asks the monitor for its view once a second. Text reaches the page only as text nodes.

import { draw, svg } from "./drawing.js";

const PAUSE_MS = 1000, PATIENCE_MS = 8000, MIN_CHART_SECONDS = 30;

/** The reads of each cache at the last answer, and its time, for rates. */
let before = { at: 0, reads: new Map() };
let drawn = "";

/** @param {string} id */
const byId = (id) => document.getElementById(id);
/** @param {number} count */
const figure = (count) => Math.round(count).toLocaleString("en");

/**
 * @param {string} tag
 * @param {string} kind
 * @param {(Node | string)[]} children
 * @returns {HTMLElement}
 */
function html(tag, kind, ...children) {
  const element = document.createElement(tag);
  element.className = kind;
  element.append(...children);
  return element;
}

/**
 * Leaves unchanged text alone, so that it can be selected and is not read out again.
 * @param {string} id
 * @param {(Node | string)[]} children
 */
function fill(id, ...children) {
  const text = children.map((child) => child.textContent ?? child).join("");
  if (byId(id).textContent !== text) byId(id).replaceChildren(...children);
}

/**
 * @param {number} share
 * @param {string} tone
 */
function meter(share, tone) {
  const bar = html("div", "");
  bar.style.width = share > 0 ? `max(4px, ${100 * share}%)` : "0";
  return html("div", `meter ${tone}`, bar);
}

/**
 * @param {number} share NaN while there is nothing to divide.
 * @param {string} tone
 */
function gauge(share, tone) {
  const text = Number.isNaN(share) ? "–" : `${(100 * share).toFixed(share === 1 ? 0 : 1)}%`;
  return html("td", "", html("div", "gauge", html("span", "", text), meter(share, tone)));
}

/**
 * @param {string} condition
 * @param {string} headline
 * @param {string[]} warnings
 */
function showVerdict(condition, headline, warnings) {
  byId("verdict").className = `card ${condition}`;
  fill("headline", headline);
  fill("warnings", ...warnings.map((text) => html("li", "", text)));
  byId("warnings").hidden = warnings.length === 0;
}

/** @param {{title: string, rows: {name: string, text: string, share: number, condition: string}[]}} bars */
function showBars({ title, rows }) {
  byId("bars").hidden = title === "";
  fill("bars-title", title);
  const shown = rows.map((row) => html("div", `row ${row.condition}`,
    html("span", "", row.name), html("span", "figure", row.text), meter(row.share, row.condition)));
  byId("bars-rows").replaceChildren(...(rows.length > 0 ? shown : [html("p", "empty", "There is no other node.")]));
}

/** @param {{name: string, hits: number, misses: number, fill: number, records: number, hidden_records: number, evictions: number}[]} caches */
function showCaches(caches) {
  const now = { at: performance.now(), reads: new Map(caches.map((it) => [it.name, it.hits + it.misses])) };
  byId("caches").hidden = caches.length === 0;
  byId("caches-rows").replaceChildren(...caches.map((cache) => {
    const rate = (1000 * (now.reads.get(cache.name) - before.reads.get(cache.name))) / (now.at - before.at);
    return html("tr", "",
      html("td", "", cache.name),
      gauge(cache.hits / (cache.hits + cache.misses), "good"),
      gauge(cache.fill, "mean"),
      html("td", "n", rate >= 0 ? figure(rate) : "–"),
      html("td", "n", figure(cache.records)),
      html("td", cache.hidden_records > 0 ? "n warning" : "n", figure(cache.hidden_records)),
      html("td", "n", figure(cache.evictions)));
  }));
  before = now;
}

/** @param {number} us */
function duration(us) {
  return us >= 1e6 ? `${us / 1e6} s` : us >= 1e3 ? `${us / 1e3} ms` : `${us} µs`;
}

/** @param {{title: string, seconds: ({mean_us: number, slowest_us: number} | null)[]} | null} latency */
function showLatency(latency) {
  byId("latency").hidden = !latency;
  if (!latency) return;
  const { title, seconds } = latency;
  fill("latency-title", title);
  const [left, right, top, bottom] = [52, 396, 8, 148];
  const span = Math.max(MIN_CHART_SECONDS, seconds.length);
  // Powers of ten, since a link across an ocean and one across a rack share the chart.
  const times = seconds.filter(Boolean).flatMap((it) => [it.mean_us, it.slowest_us]).map((us) => Math.max(us, 1));
  const low = times.length > 0 ? Math.floor(Math.log10(Math.min(...times))) : 2;
  const high = Math.max(low + 2, Math.ceil(Math.log10(Math.max(1, ...times))));
  const y = (/** @type {number} */ us) => bottom - ((bottom - top) * (Math.log10(Math.max(us, 1)) - low)) / (high - low);
  const x = (/** @type {number} */ at) => right - ((right - left) * (seconds.length - 1 - at)) / span;

  const parts = [];
  for (let power = low; power <= high; power++) {
    const level = y(10 ** power);
    parts.push(svg("path", { class: "grid", d: `M${left} ${level}H${right}` }),
      svg("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, duration(10 ** power)));
  }
  parts.push(svg("text", { x: left, y: 166 }, `${span} s ago`), svg("text", { x: right, y: 166, "text-anchor": "end" }, "now"));
  for (const series of ["slowest", "mean"]) {
    const point = (/** @type {number} */ at) => `${x(at).toFixed(1)} ${y(seconds[at][`${series}_us`]).toFixed(1)}`;
    const line = seconds.map((it, at) => (it ? (seconds[at - 1] ? "L" : "M") + point(at) : ""));
    const alone = seconds.map((it, at) => (it && !seconds[at - 1] && !seconds[at + 1] ? `M${point(at)}h0` : ""));
    parts.push(svg("path", { class: `series ${series}`, d: line.join("") }),
      svg("path", { class: `series dots ${series}`, d: alone.join("") }));
  }
  if (times.length === 0) {
    parts.push(svg("text", { x: (left + right) / 2, y: 48, "text-anchor": "middle" }, "Nothing to measure in this time"));
  }
  byId("chart").replaceChildren(...parts);
}

/** @param {{name: string, last: string, failing: boolean, every_ms: number, runs: number, failures: number, stored: number}[]} robots */
function showRobots(robots) {
  byId("robots").hidden = robots.length === 0;
  fill("robots-rows", ...robots.map((robot) => html("tr", "",
    html("td", "", robot.name),
    html("td", robot.failing ? "bad" : "", robot.last),
    html("td", "n", `${robot.every_ms / 1000} s`),
    ...[robot.runs, robot.failures, robot.stored].map((count) => html("td", "n", figure(count))))));
}

async function refresh() {
  // The page's own address may hold a password, and `fetch` refuses such a one.
  const address = new URL("api/view", location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(await response.text());
  const { version, view, latency, robots } = await response.json();
  document.title = `${view.condition === "bad" ? "⚠ " : ""}${view.name} · tcmesh`;
  fill("name", view.name);
  fill("role", view.role);
  fill("version", `tcmesh ${version}`);
  showVerdict(view.condition, view.headline, view.warnings);
  fill("facts", ...view.facts.map(([label, value]) => html("div", "", html("dt", "", label), html("dd", "", value))));
  byId("mesh").hidden = view.groups.length === 0;
  const drawing = JSON.stringify([view.groups, view.links]);
  if (drawing !== drawn && view.groups.length > 0) draw(byId("drawing"), view.groups, view.links);
  drawn = drawing;
  showBars(view.bars);
  showCaches(view.caches);
  showLatency(latency);
  showRobots(robots);
}

async function watch() {
  try {
    await refresh();
    document.body.className = "";
  } catch (error) {
    document.body.className = "lost";
    document.title = "⚠ no answer · tcmesh";
    showVerdict("bad", "The monitor does not answer. What is below is out of date.", [error.message]);
  }
  setTimeout(watch, PAUSE_MS);
}

watch();
