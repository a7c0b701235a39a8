// A radio link's nodes.

import { address, addressWith } from "./address.js";
import { h } from "./dom.js";
import { age } from "./format.js";
import { note, section, table, withToken } from "./parts.js";

/**
 * @param {string} link
 * @returns {Content[]}
 */
export function radio(link) {
  const from = address().get("node");
  const route = `nodes?limit=255${from ? `&from=${encodeURIComponent(from)}` : ""}`;
  return [section("nodes", "Nodes", ...withToken({ route, links: [link], intervalMs: 3000 }, nodes))];
}

/** @param {[string, Nodes][]} answers */
function nodes([[, { nodes, next }]]) {
  return [
    nodes.length === 0 ? note("No node has been heard.") : table(
      ["Node", "Addresses", "Gateway", ">Link quality", ">Last heard"],
      nodes.map((node) => [
        node.mac, node.mac, node.addresses.map((it) => it.address).join(" "), node.gateway, `${node.link_quality}`,
        `${age(node.idle_seconds)} ago`,
      ])),
    h("nav", { class: "pager", "aria-label": "Pages of nodes" },
      address().has("node") && h("a", { href: addressWith({ node: "" }) }, "First"),
      next !== null && h("a", { href: addressWith({ node: next }) }, "Next")),
  ];
}
