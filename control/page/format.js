// Numbers as people read them.

/**
 * @param {number} value
 * @param {string[]} units each a thousand of the one before
 */
function scaled(value, units) {
  let unit = 0;
  for (; Math.abs(value) >= 999.5 && unit + 1 < units.length; unit++) value /= 1000;
  return `${unit === 0 ? Math.round(value) : Number(value.toPrecision(3))} ${units[unit]}`;
}

/** @param {number} value */
export const bytes = (value) => scaled(value, ["B", "kB", "MB", "GB", "TB", "PB"]);

/** @param {number} bytesPerSecond */
export const bitRate = (bytesPerSecond) => scaled(8 * bytesPerSecond, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);

/** @param {number} value */
export const count = (value) => Math.round(value).toLocaleString();

/** @param {number | null} seconds */
export const delay = (seconds) => (seconds === null ? "–" : scaled(seconds * 1e6, ["µs", "ms", "s"]));

/** @param {number} seconds */
export function age(seconds) {
  /** @type {[string, number][]} */
  const units = [["days", 86400], ["h", 3600], ["min", 60]];
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** @param {string} name in snake case */
export const words = (name) => name.replaceAll("_", " ");

/** @param {string} direction */
export const direction = (direction) => (direction === "tx" ? "sent" : "received");
