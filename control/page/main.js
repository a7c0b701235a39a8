// Polls the daemon once a second, and draws the view that the address names.

import { address, addressWith } from "./address.js";
import { WrongToken, describe, events, get, setToken, token, wasTokenWrong } from "./daemon.js";
import { byId, h, update } from "./dom.js";
import { age } from "./format.js";
import { Graph } from "./graph.js";
import { linkView } from "./link.js";
import { LIST_KEYS, overview } from "./overview.js";

/** Together these report a daemon that hangs within 4 s. */
const [INTERVAL_MS, TIMEOUT_MS] = [1000, 3000];

const applianceGraph = new Graph();
let linkGraph = new Graph();
/** @type {{link: string | null, page: Overview | LinkPage, time: number} | null} The last answer. */
let shown = null;
/** @type {string | null} Why the last request failed. */
let outage = null;
/** Counts the requests, so that the answer to an outdated one is ignored. */
let requests = 0;
let timer = 0;

/** @param {string | null} link */
function pathOf(link) {
  if (link !== null) return `page/link?${new URLSearchParams({ name: link })}`;
  return `page/overview?${new URLSearchParams([...address()].filter(([key]) => LIST_KEYS.includes(key)))}`;
}

/**
 * @param {string | null} link
 * @param {Overview | LinkPage} page
 */
function accept(link, page) {
  if (link !== shown?.link) linkGraph = new Graph();
  if (shown && page.appliance.uptime_seconds < shown.page.appliance.uptime_seconds) leaveGap();
  applianceGraph.add(page.appliance.rate);
  if ("link" in page) linkGraph.add(page.link?.state === "up" ? page.link.rate : null);
  const isNewView = shown !== null && link !== shown.link;
  [shown, outage] = [{ link, page, time: performance.now() }, null];
  if (isNewView) {
    byId("view").replaceChildren();
    byId("view").focus({ preventScroll: true });
  }
}

function leaveGap() {
  for (const graph of [applianceGraph, linkGraph]) graph.add(null);
}

async function poll() {
  clearTimeout(timer);
  if (document.hidden) return;
  const [request, link] = [++requests, address().get("link")];
  try {
    const page = await get(pathOf(link), TIMEOUT_MS);
    if (request !== requests) return;
    accept(link, /** @type {Overview | LinkPage} */ (page));
  } catch (error) {
    if (request !== requests) return;
    if (!(error instanceof WrongToken)) {
      outage = describe(error);
      leaveGap();
    }
  }
  timer = setTimeout(poll, INTERVAL_MS);
  draw();
}

function drawBanner() {
  document.body.classList.toggle("stale", outage !== null);
  update(byId("outage"), [outage !== null && `slimwire does not answer: ${outage}.`]);
  update(byId("age"), [outage !== null && shown && `These figures are ${age((performance.now() - shown.time) / 1000)} old.`]);
}

function draw() {
  drawBanner();
  byId("unlock").hidden = token() !== null;
  byId("lock").hidden = token() === null;
  const problems = [...(wasTokenWrong ? ["That token is wrong."] : []), ...(shown?.page.appliance.problems ?? [])];
  update(byId("problems"), problems.map((text) => h("p", { class: "problem" }, text)));
  if (shown === null) return;
  const { link, page } = shown;
  document.title = link === null ? "slimwire" : `${link} – slimwire`;
  update(byId("about"), [`version ${page.appliance.version}, running for ${age(page.appliance.uptime_seconds)}`]);
  update(byId("view"), "link" in page ? linkView(link ?? "", page.link, linkGraph) : overview(page, applianceGraph));
}

/** An address may carry the token after the #, which browsers do not send. It is moved out of sight. */
function follow() {
  const given = address().get("token");
  if (given !== null) {
    history.replaceState(null, "", addressWith({ token: "" }));
    setToken(given);
  }
  void poll();
}

/** @param {HTMLInputElement | HTMLSelectElement} field whose id is a key of the address */
function choose(field) {
  history.replaceState(null, "", addressWith({ [field.id]: field.value, offset: "" }));
  void poll();
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  const field = /** @type {HTMLInputElement} */ (byId("token"));
  setToken(field.value.trim());
  field.value = "";
  void poll();
});
byId("lock").addEventListener("click", () => {
  setToken(null);
  void poll();
});
byId("view").addEventListener("input", ({ target }) => target instanceof HTMLInputElement && choose(target));
byId("view").addEventListener("change", ({ target }) => target instanceof HTMLSelectElement && choose(target));
events.addEventListener("change", draw);
addEventListener("hashchange", follow);
document.addEventListener("visibilitychange", () => void poll());
setInterval(drawBanner, INTERVAL_MS);
follow();
