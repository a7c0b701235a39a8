// The view of the whole appliance.

import { address, addressWith } from "./address.js";
import { token } from "./daemon.js";
import { h } from "./dom.js";
import { busiestFlows } from "./flows.js";
import { bitRate, bytes, count, delay, words } from "./format.js";
import { dropsTable, linkTo, note, saving, section, state, table, tile } from "./parts.js";

/** The keys of the address that choose links. The daemon searches, sorts and pages. */
export const LIST_KEYS = ["search", "state", "type", "sort", "offset"];

const TYPES = ["trunk", "rohc", "ipcomp", "serial", "radio"];
const SORTS = {
  name: "By name", state: "Down first", traffic: "Busiest first", saving: "Least saving first",
  drops: "Most drops first", rtt: "Slowest first",
};

/**
 * @param {Overview} page
 * @param {import("./graph.js").Graph} graph
 * @returns {Content[]}
 */
export function overview(page, graph) {
  const { rate } = page.appliance;
  const enabled = sum(Object.values(page.states)) - (page.states.disabled ?? 0);
  const saved = page.total.plain - page.total.wire;
  const savedEver = page.total.packets === 0 ? saving(null)
    : h("span", { class: saved < 0 ? "loss" : "gain" }, saved < 0 ? `cost ${bytes(-saved)} more` : bytes(saved));
  return [
    h("dl", { class: "tiles", id: "totals" },
      tile("saved-now", "Saved now", saving(rate.saving)),
      tile("saved-ever", "Saved since the start", savedEver),
      tile("links-up", "Links up", `${count(page.states.up ?? 0)} of ${count(enabled)}`),
      tile("packet-rate", "Packets a second", count(rate.packets))),
    graph.render(rate),
    links(page),
    busiestFlows(page.busiest, true),
    ports(page),
    section("other-drops", "Drops that belong to no link", dropsTable(page.drops, "There are none.")),
  ];
}

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @param {Overview} page */
function links(page) {
  const { up = 0, disabled = 0, ...down } = page.states;
  const states = [["up", up], ["down", sum(Object.values(down))], ...Object.entries(down), ["disabled", disabled]];
  const placeholder = token() === null ? "Name or far end" : "Name, far end or prefix";
  const isPrefix = token() === null && /^[\d.:a-f]+[.:][\d.:a-f]*(\/\d+)?$/i.test(address().get("search") ?? "");
  return h("section", { id: "links" },
    h("div", { class: "heading" },
      h("h2", {}, "Links"),
      h("div", { class: "controls" },
        h("input", { id: "search", type: "search", placeholder, "aria-label": "Find links", value: address().get("search") ?? "" }),
        choice("state", "State", [["", "Any state"], ...states.map(([name, links]) => [`${name}`, `${words(`${name}`)} (${links})`])]),
        choice("type", "Type", [["", "Any type"], ...TYPES.map((type) => [type, type])]),
        choice("sort", "Order", Object.entries(SORTS)))),
    page.links.length > 0 && table(
      ["Link", "State", "Type", "Far end", ">Round trip", ">Plain now", ">Wire now", ">Saved now", ">Contexts", ">Total drops"],
      page.links.map((link) => [
        link.name,
        h("span", {}, linkTo(link.name), link.advice > 0 && h("span", { class: "badge" }, "advice"),
          link.description && h("span", { class: "note description" }, link.description)),
        state(link.state), link.type, link.far_end, delay(link.rtt_seconds), bitRate(link.rate.plain),
        bitRate(link.rate.wire), link.state === "up" ? saving(link.rate.saving) : "–", count(link.contexts), count(link.drops),
      ])),
    isPrefix && note("Searching the links' prefixes needs a token."),
    pager(page));
}

/**
 * @param {string} key in the address
 * @param {string} label
 * @param {string[][]} options each a value and its text
 */
function choice(key, label, options) {
  return h("select", { id: key, "aria-label": label }, ...options.map(([value, text]) =>
    h("option", { value, "data-key": value, selected: value === address().get(key) }, text)));
}

/** @param {Overview} page */
function pager({ matches, offset, page_size: size, states }) {
  if (Object.keys(states).length === 0) return note("There are no links yet. Add one with “slimwire links add”.");
  if (matches === 0) return note("No link matches.");
  const step = (/** @type {string} */ text, /** @type {number} */ to) => {
    const exists = to >= 0 && to < matches;
    return h("a", { id: text.toLowerCase(), href: addressWith({ offset: `${exists ? to : offset}` }), "aria-disabled": !exists }, text);
  };
  return matches > size && h("nav", { class: "pager", id: "pager", "aria-label": "Pages of links" },
    step("Previous", offset - size),
    h("span", {}, `${count(offset + 1)} to ${count(Math.min(matches, offset + size))} of ${count(matches)}`),
    step("Next", offset + size));
}

/** @param {Overview} page */
function ports({ ports, kernel_path: isKernelPath }) {
  const drops = ports.flatMap((port) => port.kernel_drops.map((drop) => ({ ...drop, reason: `${port.name} ${drop.reason}` })));
  return section("ports", "Ports",
    note(isKernelPath
      ? "Links take the kernel path, so the host's firewall, NAT and policy routing apply to their traffic."
      : "Links take the fast path, which does not pass through the host's firewall."),
    ports.length > 0 && table(
      ["Port", "Mode", ">Queues", ">Frames in", ">Frames out", ">Kernel drops"],
      ports.map((port) => [
        port.name, h("span", {}, port.name, port.reason && h("span", { class: "note description" }, port.reason)),
        h("span", { class: port.mode === "absent" && "loss" }, port.mode), count(port.queues),
        count(port.rx_frames), count(port.tx_frames), count(sum(port.kernel_drops.map((drop) => drop.count))),
      ])),
    drops.length > 0 && dropsTable(drops, ""));
}
