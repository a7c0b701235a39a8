// The flows that carry the most bytes now, whether or not they have a header context.

import { bitRate, count, direction } from "./format.js";
import { linkTo, note, section, table, withToken } from "./parts.js";

const MAX_FLOWS = 10;

/**
 * @param {string[]} links
 * @param {boolean} namesLinks whether to add a column of links
 */
export function busiestFlows(links, namesLinks) {
  const render = (/** @type {[string, Flows][]} */ answers) => {
    const flows = answers.flatMap(([link, answer]) => answer.flows.map((flow) => ({ ...flow, link })));
    if (flows.length === 0) return [note("No packet crossed in the last sample.")];
    flows.sort((a, b) => b.bytes_per_second - a.bytes_per_second);
    return [table(["Flow", ...(namesLinks ? ["Link"] : []), "Direction", ">Packets/s", ">Plain"],
      flows.slice(0, MAX_FLOWS).map((it) => [
        `${it.link} ${it.direction} ${it.flow}`,
        it.flow, ...(namesLinks ? [linkTo(it.link)] : []), direction(it.direction),
        count(it.packets_per_second), bitRate(it.bytes_per_second),
      ]))];
  };
  return section("flows", "Busiest flows now", ...withToken({ route: `flows?limit=${MAX_FLOWS}`, links, intervalMs: 2000 }, render));
}
