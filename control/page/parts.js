// The pieces that both views are made of.

import { addressWith } from "./address.js";
import { latest, token } from "./daemon.js";
import { h } from "./dom.js";
import { count, words } from "./format.js";

/**
 * @param {string} id
 * @param {string} title
 * @param {...Content} content
 */
export const section = (id, title, ...content) => h("section", { id }, h("h2", {}, title), ...content);

/** @param {string} text */
export const note = (text) => h("p", { class: "note" }, text);

/**
 * @param {string} id
 * @param {string} label
 * @param {Content} value
 */
export const tile = (id, label, value) => h("div", {}, h("dt", {}, label), h("dd", { id }, value));

/**
 * A label that starts with `>` heads a column of numbers. The first cell of a row may be long.
 * @param {string[]} labels
 * @param {[key: string, ...cells: Content[]][]} rows
 */
export function table(labels, rows) {
  const columns = labels.map((label) => ({ text: label.replace(/^>/, ""), class: label[0] === ">" && "number" }));
  return h("table", { class: labels.length > 3 && "wide" },
    h("thead", {}, h("tr", {}, ...columns.map((it) => h("th", { scope: "col", class: it.class }, it.text)))),
    h("tbody", {}, ...rows.map(([key, ...cells]) => h("tr", { "data-key": key },
      ...cells.map((cell, at) => h("td", { class: columns[at].class, "data-label": columns[at].text }, cell))))));
}

/**
 * A share that was saved. A loss is spelt out, and is never green.
 * @param {number | null} share
 */
export function saving(share) {
  if (share === null) return h("span", { class: "quiet" }, "idle");
  const percent = `${Math.abs(100 * share).toFixed(1)}%`;
  return share < 0 ? h("span", { class: "loss" }, `costs ${percent} more`) : h("span", { class: "gain" }, percent);
}

/** @param {string} name */
export function state(name) {
  if (name === "up") return h("span", { class: "state gain" }, "up");
  if (name === "disabled") return h("span", { class: "state quiet" }, name);
  return h("span", { class: "state loss" }, `down: ${words(name)}`);
}

/** @param {string} name */
export const linkTo = (name) => h("a", { href: addressWith({ link: name }) }, name);

/**
 * @param {Drop[]} drops
 * @param {string} none what to say if there are none
 */
export function dropsTable(drops, none) {
  if (drops.length === 0) return note(none);
  return table(["Reason", ">Since the start"], drops.map((drop) => [
    drop.reason, h("span", {}, `${drop.text} `, h("code", {}, drop.reason)), count(drop.count),
  ]));
}

/**
 * Shows the answers of a route that needs a token, for one or more links; or why there are none.
 * @template T
 * @param {{route: string, links: string[], intervalMs: number}} request
 * @param {(answers: [link: string, data: T][]) => Content[]} render
 * @returns {Content[]}
 */
export function withToken({ route, links, intervalMs }, render) {
  if (token() === null) return [note("Enter an API token to see this. A read-only one is enough.")];
  const outcomes = links.map((link) => ({ link, ...latest(route, link, intervalMs) }));
  const error = outcomes.find((outcome) => outcome.error !== undefined)?.error;
  const answers = outcomes.filter((outcome) => outcome.data !== undefined);
  const alert = h("p", { "data-key": "error", role: "alert", class: "loss" }, error ? `The request failed: ${error}.` : null);
  if (answers.length === 0 && links.length > 0) return [alert, !error && note("Loading…")];
  return [alert, ...render(answers.map(({ link, data }) => [link, /** @type {T} */ (data)]))];
}
