// The view of one link.

import { addressWith } from "./address.js";
import { h } from "./dom.js";
import { busiestFlows } from "./flows.js";
import { bitRate, bytes, count, delay, direction, words } from "./format.js";
import { dropsTable, note, saving, section, state, table, tile, withToken } from "./parts.js";
import { radio } from "./radio.js";

const [MONTHS_SHOWN, DAYS_SHOWN] = [3, 7];

/**
 * @param {string} name
 * @param {LinkDetails | null} link null if this hub has no such link
 * @param {import("./graph.js").Graph} graph
 * @returns {Content[]}
 */
export function linkView(name, link, graph) {
  const back = h("a", { id: "back", href: addressWith({ link: "" }) }, "← All links");
  if (link === null) return [back, section("link", name, note("This hub has no link of that name.")), usage(name)];
  const facts = [["Type", link.type], ["Far end", link.far_end], ...link.facts];
  if (link.type === "radio") facts.push(["Figures", "bytes on the air, without (plain) and with (wire) header compression"]);
  if (link.prefixes?.length) facts.push(["Prefixes", link.prefixes.join(", ")]);
  const isRunning = link.state !== "disabled";
  return [
    back,
    section("link", name,
      link.description && note(link.description),
      h("p", { id: "link-state" }, state(link.state), link.cause && ` – ${link.cause}`),
      h("dl", { class: "facts" }, ...facts.map(([label, text]) => h("div", { "data-key": label }, h("dt", {}, label), h("dd", {}, text))))),
    h("dl", { class: "tiles", id: "link-totals" },
      tile("saved-now", "Saved now", saving(link.rate.saving)),
      tile("packet-rate", "Packets a second", count(link.rate.packets)),
      tile("rtt", "Round trip", delay(link.rtt_seconds)),
      tile("context-count", "Contexts", count(link.contexts))),
    section("advice", "Advice", link.advice_texts.length === 0
      ? note("The last minute's traffic suggests no change.")
      : h("ul", {}, ...link.advice_texts.map((text) => h("li", {}, ...withCode(text))))),
    graph.render(link.rate),
    section("directions", "By direction", table(
      ["Direction", ">Plain now", ">Wire now", ">Saved now", ">Plain since the start", ">Saved since the start"],
      link.directions.map(({ direction: name, rate, total }) => [
        name, direction(name), bitRate(rate.plain), bitRate(rate.wire), saving(rate.saving), bytes(total.plain), saving(total.saving),
      ]))),
    section("drops", "Drops", dropsTable(link.drop_reasons, "Nothing has been dropped since the start.")),
    queue(link.classes),
    ...(link.type === "radio" && isRunning ? radio(name) : []),
    isRunning && busiestFlows([name], false),
    isRunning && contexts(name),
    usage(name),
  ];
}

/** @param {string} text in which backticks enclose settings and commands */
const withCode = (text) => text.split("`").map((part, at) => (at % 2 === 1 ? h("code", {}, part) : part));

/** @param {QueueClass[]} classes */
function queue(classes) {
  return section("queue", "Queue", classes.length === 0 ? note("No packet has had to wait.") : table(
    ["Class", ">Packets that waited", ">Mean wait, last minute", ">Drops", ">ECN marks"],
    classes.map((it) => [it.class, words(it.class), count(it.packets), delay(it.delay_seconds), count(it.drops), count(it.marks)])));
}

/** @param {string} link */
function contexts(link) {
  const render = (/** @type {[string, Contexts][]} */ [[, { contexts }]]) => [contexts.length === 0
    ? note("There are no contexts.")
    : table(["Flow", "Direction", "Method", "State", ">Packets", ">Saved"], contexts.map((it) => [
      it.id, it.flow ?? it.prefix ?? it.id, direction(it.direction), it.method === it.codec ? it.codec : `${it.codec} ${it.method}`,
      words(it.state), count(it.packets), bytes(it.bytes_saved),
    ]))];
  const request = { route: "contexts?order=busiest&limit=10", links: [link], intervalMs: 5000 };
  return section("contexts", "Contexts with the most packets since they began", ...withToken(request, render));
}

/** @param {string} link */
function usage(link) {
  const render = (/** @type {[string, Usage][]} */ [[, { months, days }]]) => {
    const periods = [
      ...months.slice(-MONTHS_SHOWN).reverse().map((it) => ({ ...it, period: it.month })),
      ...days.slice(-DAYS_SHOWN).reverse().map((it) => ({ ...it, period: it.day })),
    ];
    return [periods.length === 0 ? note("None has been recorded.") : table(
      ["Month or day (UTC)", ">Packets", ">Plain sent", ">Wire sent", ">Plain received", ">Wire received"],
      periods.map(({ period, tx, rx }) => [
        period, period, count(tx.packets + rx.packets), ...[tx.plain_bytes, tx.wire_bytes, rx.plain_bytes, rx.wire_bytes].map(bytes),
      ]))];
  };
  return section("usage", "Usage", ...withToken({ route: "usage", links: [link], intervalMs: 5000 }, render));
}
