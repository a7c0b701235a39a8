// The status page. All but the contexts comes from /metrics, and names only ever enter the page as text.

const MOST_POINTS = 120;
const MOST_LINKS = 100;
const MOST_CONTEXTS = 10;
const LINKS_ASKED_FOR_CONTEXTS = 5;

const element = (id) => document.getElementById(id);
const points = [];
let latest = null;

// Units

function scaled(value, units) {
  let unit = 0;
  for (; Math.abs(value) >= 999.5 && unit + 1 < units.length; unit++) value /= 1000;
  return `${unit === 0 ? Math.round(value) : value.toPrecision(3)} ${units[unit]}`;
}

const bytes = (value) => scaled(value, ["B", "kB", "MB", "GB", "TB", "PB"]);
const bitRate = (bytesPerSecond) => scaled(8 * bytesPerSecond, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
const count = (value) => Math.round(value).toLocaleString();
const saving = ({ plain, wire }) => (plain > 0 ? `${(100 * (1 - wire / plain)).toFixed(1)}%` : "–");

function age(seconds) {
  const [unit, size] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

// Reading the metrics

function* samples(text) {
  for (const [, name, labelText, value] of text.matchAll(/(?<=^|\n)slimwire_(\w+)(?:\{([^\n]*)\})? (\S+)(?=\n)/g)) {
    const pairs = [...(labelText ?? "").matchAll(/(\w+)="((?:[^"\\]|\\[^])*)"/g)];
    const labels = Object.fromEntries(pairs.map(([, key, text]) => [key, text.replace(/\\([^])/g, "$1")]));
    yield { name, labels, value: Number(value) };
  }
}

const SUMS = {
  link_packets_total: "packets",
  link_plain_bytes_total: "plain",
  link_wire_bytes_total: "wire",
  link_drops_total: "drops",
  link_rtt_seconds: "rtt",
  contexts: "contexts",
};

function readScrape(text) {
  const scrape = { time: performance.now() / 1000, links: new Map() };
  for (const { name, labels, value } of samples(text)) {
    const link = scrape.links.get(labels.link);
    if (name === "build_info") scrape.version = labels.version;
    else if (name === "uptime_seconds") scrape.uptime = value;
    else if (name === "config_reload_failed") scrape.reloadFailed = value > 0;
    else if (name === "link_info") scrape.links.set(labels.link, { ...labels, ...zeroes(Object.values(SUMS)) });
    else if (link && name in SUMS) link[SUMS[name]] += value;
  }
  return scrape;
}

const TRAFFIC = ["packets", "plain", "wire"];
const traffic = (figure) => Object.fromEntries(TRAFFIC.map((key) => [key, figure(key)]));
const zeroes = (keys) => Object.fromEntries(keys.map((key) => [key, 0]));
const total = (parts) => traffic((key) => parts.reduce((sum, part) => sum + part[key], 0));

function addRates(scrape, earlier) {
  for (const [name, link] of scrape.links) {
    const before = earlier?.links.get(name);
    link.rate = traffic((key) => (before ? Math.max(0, link[key] - before[key]) / (scrape.time - earlier.time) : 0));
  }
}

// Drawing

/** Each cell is its text, or its text and the class of a span around it. */
function fillTable(table, rows) {
  const headings = table.tHead.rows[0].cells;
  table.tBodies[0].replaceChildren();
  for (const cells of rows) {
    const row = table.tBodies[0].insertRow();
    cells.forEach((content, column) => {
      const [textContent, className = ""] = [content].flat();
      const cell = Object.assign(row.insertCell(), { className: headings[column].className });
      cell.dataset.label = headings[column].textContent;
      cell.append(Object.assign(document.createElement("span"), { textContent, className }));
    });
  }
}

function drawTotals() {
  const links = [...latest.links.values()];
  const ever = total(links);
  const now = points.at(-1);
  element("about").textContent = `version ${latest.version}, running for ${age(latest.uptime)}`;
  element("saved-ever").textContent = ever.plain > 0 ? bytes(ever.plain - ever.wire) : "–";
  element("links-up").textContent = `${count(links.filter(isUp).length)} of ${count(links.length)}`;
  if (!now) return;
  element("saved-now").textContent = saving(now);
  element("packet-rate").textContent = count(now.packets);
  element("plain-rate").textContent = bitRate(now.plain);
  element("wire-rate").textContent = bitRate(now.wire);
}

const isUp = (link) => link.state === "up";

/** The links that match the search. Where not all fit, those that are down and then the largest come first. */
function chosenLinks() {
  const wanted = element("search").value.trim().toLowerCase();
  const links = [...latest.links.values()].filter((it) => `${it.link} ${it.far_end}`.toLowerCase().includes(wanted));
  return links.length > MOST_LINKS ? links.sort((a, b) => isUp(a) - isUp(b) || b.plain - a.plain) : links;
}

function drawLinks() {
  const links = chosenLinks();
  fillTable(element("links"), links.slice(0, MOST_LINKS).map((link) => [
    link.link,
    [link.state.replaceAll("_", " "), isUp(link) ? "up" : "down"],
    link.type,
    link.far_end,
    link.rtt > 0 ? scaled(link.rtt * 1e6, ["µs", "ms", "s"]) : "–",
    bitRate(link.rate.plain),
    bitRate(link.rate.wire),
    [saving(link), link.wire < link.plain ? "gain" : ""],
    count(link.contexts),
    count(link.drops),
  ]));
  let note = "";
  if (latest.links.size === 0) note = "There are no links yet. Add one with “slimwire links add”.";
  else if (links.length === 0) note = "No link matches.";
  else if (links.length > MOST_LINKS) note = `${count(links.length - MOST_LINKS)} more; search to find them.`;
  element("links-note").textContent = note;
}

function svg(tag, attributes, textContent = "") {
  const shape = Object.assign(document.createElementNS(element("graph").namespaceURI, tag), { textContent });
  for (const [key, value] of Object.entries(attributes)) shape.setAttribute(key, value);
  return shape;
}

function drawGraph() {
  const { width, height } = element("graph").getBoundingClientRect();
  const [left, top, bottom] = [78, 8, height - 18];
  const peakBits = 8 * Math.max(125, ...points.flatMap((point) => [point.plain, point.wire]));
  const decade = 10 ** Math.floor(Math.log10(peakBits));
  const ceiling = ([1.2, 1.6, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= peakBits) * decade) / 8;
  const now = points.at(-1)?.time ?? 0;
  const span = Math.max(10, now - (points[0]?.time ?? 0));
  const x = (time) => width - ((now - time) / span) * (width - left);
  const y = (rate) => bottom - (rate / ceiling) * (bottom - top);

  element("grid").replaceChildren(
    ...[0, ceiling / 2, ceiling].flatMap((rate) => [
      svg("line", { x1: left, x2: width, y1: y(rate), y2: y(rate) }),
      svg("text", { x: left - 6, y: y(rate) + 4, "text-anchor": "end" }, bitRate(rate)),
    ]),
    svg("text", { x: left, y: height - 3 }, `${age(span)} ago`),
    svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"),
  );
  if (points.length === 0) return;
  for (const key of ["plain", "wire"]) {
    const line = `M${points.map((point) => `${x(point.time)},${y(point[key])}`).join("L")}`;
    element(`${key}-line`).setAttribute("d", line);
    element(`${key}-area`).setAttribute("d", `${line}V${bottom}H${x(points[0].time)}Z`);
  }
}

// Contexts, which name flows and so need a token

async function busiestOf({ link }, token) {
  const url = `api/v1/links/${encodeURIComponent(link)}/contexts?order=busiest&limit=${MOST_CONTEXTS}`;
  const response = await fetch(url, { headers: { Authorization: `Bearer ${token}` }, signal: AbortSignal.timeout(30e3) });
  if (response.status === 401) setToken(null, "That token is wrong.");
  return response.ok ? (await response.json()).contexts.map((context) => ({ ...context, link })) : [];
}

async function drawContexts() {
  const token = sessionStorage.getItem("token");
  if (!token || !latest) return;
  const links = chosenLinks().sort((a, b) => b.packets - a.packets).slice(0, LINKS_ASKED_FOR_CONTEXTS);
  const contexts = (await Promise.all(links.map((link) => busiestOf(link, token)))).flat();
  if (token !== sessionStorage.getItem("token")) return;
  fillTable(element("contexts"), contexts.sort((a, b) => b.packets - a.packets).slice(0, MOST_CONTEXTS).map((it) => [
    it.flow ?? it.prefix ?? it.id,
    it.link,
    it.direction === "tx" ? "sent" : "received",
    it.method === it.codec ? it.codec : `${it.codec} ${it.method}`,
    it.state.replaceAll("_", " "),
    count(it.packets),
    bytes(it.bytes_saved),
    age(it.age_seconds),
  ]));
  element("contexts").hidden = contexts.length === 0;
  element("contexts-note").textContent = contexts.length === 0 ? "There are no contexts." : "";
}

function setToken(token, note = "Contexts name flows, so they need a token. A read-only one will do.") {
  if (token && !/^[!-~]+$/.test(token)) return setToken(null, "That token is wrong.");
  if (token) sessionStorage.setItem("token", token);
  else sessionStorage.removeItem("token");
  element("unlock").hidden = Boolean(token);
  element("lock").hidden = !token;
  element("contexts").hidden = true;
  fillTable(element("contexts"), []);
  element("contexts-note").textContent = token ? "" : note;
  drawContexts().catch(() => {});
}

// Keeping it fresh

function report(trouble) {
  Object.assign(element("trouble"), { textContent: trouble, hidden: !trouble });
}

async function refresh() {
  const response = await fetch("metrics", { signal: AbortSignal.timeout(30e3) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  const scrape = readScrape(await response.text());
  addRates(scrape, latest);
  if (latest) points.push({ time: scrape.time, ...total([...scrape.links.values()].map((link) => link.rate)) });
  points.splice(0, points.length - MOST_POINTS);
  latest = scrape;
  report(scrape.reloadFailed ? "The last reload was refused, so the file is not what runs. “slimwire reload” says why." : "");
  drawTotals();
  drawGraph();
  drawLinks();
  await drawContexts();
}

async function keepFresh() {
  const started = performance.now();
  try {
    if (!document.hidden) await refresh();
    document.body.classList.remove("stale");
  } catch (error) {
    document.body.classList.add("stale");
    report(`slimwire does not answer (${error.message}). These figures are old; trying again.`);
  }
  // A hub with thousands of links is asked less often.
  setTimeout(keepFresh, Math.min(15e3, Math.max(1000, 5 * (performance.now() - started))));
}

element("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(element("token").value.trim());
  element("token").value = "";
});
element("lock").addEventListener("click", () => setToken(null));
element("search").addEventListener("input", () => latest && drawLinks());
addEventListener("resize", drawGraph);

// An address may carry the token after the #, which browsers do not send.
setToken(new URLSearchParams(location.hash.slice(1)).get("token") ?? sessionStorage.getItem("token"));
history.replaceState(null, "", location.pathname);
keepFresh();
