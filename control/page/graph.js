// A graph of plain and on-the-wire rates over the last two minutes.

import { h } from "./dom.js";
import { age, bitRate } from "./format.js";

const SPAN_MS = 120_000;
const MIN_SPAN_MS = 10_000;
/** Points further apart than this are not joined, as after the tab was in the background. */
const MAX_STEP_MS = 4000;
const [WIDTH, HEIGHT] = [1000, 100];

/** @typedef {{time: number, plain: number, wire: number}} Point */

export class Graph {
  /** @type {Point[][]} Runs of points, with a gap between each and the next. */
  #runs = [];

  /** @param {Figures | null} rate null for an outage, which leaves a gap */
  add(rate) {
    const time = performance.now();
    this.#runs = this.#runs.map((run) => run.filter((it) => time - it.time < SPAN_MS));
    const last = this.#runs.at(-1)?.at(-1);
    if (rate === null || last === undefined || time - last.time > MAX_STEP_MS) {
      this.#runs = [...this.#runs.filter((run) => run.length > 0), []];
    }
    if (rate !== null) this.#runs.at(-1)?.push({ time, plain: rate.plain, wire: rate.wire });
  }

  /** @param {Figures} rate */
  render(rate) {
    const [points, now] = [this.#runs.flat(), performance.now()];
    const peakBits = 8 * Math.max(125, ...points.flatMap((point) => [point.plain, point.wire]));
    const decade = 10 ** Math.floor(Math.log10(peakBits));
    const top = (([1.2, 1.6, 2, 3, 4, 6, 8].find((step) => step * decade >= peakBits) ?? 10) * decade) / 8;
    const span = Math.max(MIN_SPAN_MS, now - (points.at(0)?.time ?? now));
    const x = (/** @type {Point} */ point) => (WIDTH * (1 - (now - point.time) / span)).toFixed(1);
    const runs = this.#runs.filter((run) => run.length > 1);
    const shapes = (/** @type {"plain" | "wire"} */ key) => {
      const lines = runs.map((run) => `M${run.map((it) => `${x(it)},${(HEIGHT * (1 - it[key] / top)).toFixed(1)}`).join("L")}`);
      const areas = lines.map((line, at) => `${line}V${HEIGHT}H${x(runs[at][0])}Z`);
      return [h("path", { id: `${key}-area`, d: areas.join("") }), h("path", { id: `${key}-line`, d: lines.join("") })];
    };
    return h("section", { id: "traffic" },
      h("div", { class: "heading" },
        h("h2", {}, "Traffic, both directions"),
        h("p", { class: "legend" },
          h("span", { class: "plain" }, "plain ", h("b", {}, bitRate(rate.plain))),
          h("span", { class: "wire" }, "on the wire ", h("b", {}, bitRate(rate.wire))))),
      h("div", { class: "graph" },
        h("div", { class: "y-axis" }, ...[top, top / 2, 0].map((level) => h("span", {}, bitRate(level)))),
        h("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": "Bit rates over time" },
          ...[0, HEIGHT / 2, HEIGHT].map((y) => h("line", { x1: 0, x2: WIDTH, y1: y, y2: y })),
          ...shapes("plain"), ...shapes("wire")),
        h("div", { class: "x-axis" }, h("span", {}, `${age(span / 1000)} ago`), h("span", {}, "now"))));
  }
}
