// A radio link's radios, and its nodes as the RPL tree.

import { address, addressWith } from "./address.js";
import { h } from "./dom.js";
import { age, count } from "./format.js";
import { note, section, table, withToken } from "./parts.js";

/**
 * @param {string} link
 * @returns {Content[]}
 */
export function radio(link) {
  const from = address().get("node");
  const route = `nodes?limit=255${from ? `&from=${encodeURIComponent(from)}` : ""}`;
  const request = { links: [link], intervalMs: 3000 };
  return [
    section("radios", "Radios and routing", ...withToken({ ...request, route: "radio" }, network)),
    section("nodes", "Nodes", ...withToken({ ...request, route }, nodes)),
  ];
}

/** @param {[string, Radio][]} answers */
function network([[, { radios, dodag, security }]]) {
  const routing = dodag ? `RPL root of ${dodag.id}, ${dodag.mode}, version ${dodag.version}, with ${count(dodag.routes)} routes.` : "RPL is off.";
  return [
    note(`${routing} Link security is ${security ? `at level ${security.level}` : "off"}.`),
    security?.error ? h("p", { class: "loss" }, security.error) : null,
    radios.length > 0 && table(["Radio", "State", "Firmware", "Last error"], radios.map((it) => [
      it.name, it.name, h("span", { class: `state ${it.state === "ready" ? "gain" : "loss"}` }, it.state),
      it.firmware ?? "–", it.last_error ?? "–",
    ])),
  ];
}

/**
 * The nodes in depth-first order, each with its depth. A node whose parent is unknown hangs under its next hop, and
 * one whose parent is not on this page is at the top.
 * @param {RadioNode[]} nodes
 */
function tree(nodes) {
  const macs = new Set(nodes.map((node) => node.mac));
  const above = (/** @type {RadioNode} */ node) => node.parent ?? node.next_hop ?? "";
  /** @type {Map<RadioNode, number>} */
  const depths = new Map();
  const visit = (/** @type {RadioNode} */ node, /** @type {number} */ depth) => {
    if (depths.has(node)) return;
    depths.set(node, depth);
    for (const child of nodes) if (above(child) === node.mac) visit(child, depth + 1);
  };
  // The second pass takes any loop of parents.
  for (const node of nodes) if (!macs.has(above(node)) || above(node) === node.mac) visit(node, 0);
  for (const node of nodes) visit(node, 0);
  return [...depths];
}

/** @param {[string, Nodes][]} answers */
function nodes([[, { nodes, next }]]) {
  return [
    nodes.length === 0 ? note("No node has been heard.") : table(
      ["Node", "Addresses", "Heard by", ">Hops", ">Signal", ">Last heard"],
      tree(nodes).map(([node, depth]) => [
        node.mac, `${depth > 0 ? `${"\u2003".repeat(Math.min(depth, 8) - 1)}└\u00a0` : ""}${node.mac}`,
        node.addresses.map((it) => it.address).join(" "), node.gateway, `${node.hops ?? "–"}`,
        node.rssi_dbm === null ? `LQI ${node.link_quality}` : `${node.rssi_dbm} dBm`,
        `${age(node.idle_seconds)} ago`,
      ])),
    h("nav", { class: "pager", "aria-label": "Pages of nodes" },
      address().has("node") && h("a", { href: addressWith({ node: "" }) }, "First"),
      next !== null && h("a", { href: addressWith({ node: next }) }, "Next")),
  ];
}
