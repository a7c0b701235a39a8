// Requests to the daemon, and the token that goes with them.

const BACKGROUND_TIMEOUT_MS = 10_000;

export class WrongToken extends Error {}

/** @type {Map<string, {data?: unknown, error?: string, due: number, used: number}>} */
const cache = new Map();

/** It fires `change` when a background request has ended or the token has changed. */
export const events = new EventTarget();

/** Whether the last token was refused. */
export let wasTokenWrong = false;

export const token = () => sessionStorage.getItem("token");

/**
 * @param {string | null} text
 * @param {boolean} isWrong
 */
export function setToken(text, isWrong = false) {
  // Other characters cannot be sent in a header.
  wasTokenWrong = isWrong || (text !== null && !/^[!-~]+$/.test(text));
  if (text === null || wasTokenWrong) sessionStorage.removeItem("token");
  else sessionStorage.setItem("token", text);
  cache.clear();
  events.dispatchEvent(new Event("change"));
}

/**
 * @param {string} path
 * @param {number} timeoutMs
 * @returns {Promise<unknown>}
 */
export async function get(path, timeoutMs) {
  const sent = token();
  const headers = new Headers(sent === null ? {} : { Authorization: `Bearer ${sent}` });
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(timeoutMs) });
  if (response.ok) return response.json();
  if (response.status === 401) {
    if (sent === token()) setToken(null, true);
    throw new WrongToken("the token is wrong");
  }
  const problem = await response.json().catch(() => ({}));
  throw new Error(problem.detail ?? `status ${response.status}`);
}

/** @param {unknown} error */
export function describe(error) {
  if (!(error instanceof Error)) return String(error);
  if (error.name === "TimeoutError") return "the request timed out";
  return error instanceof TypeError ? "the connection failed" : error.message;
}

/**
 * The latest outcome of an API route, which has neither field until the first answer. The route is requested in the
 * background, at most once in each interval, for as long as this is called.
 * @param {string} route the part after `api/v1/links/NAME/`
 * @param {string} link
 * @param {number} intervalMs
 * @returns {{data?: unknown, error?: string}}
 */
export function latest(route, link, intervalMs) {
  const [path, now] = [`api/v1/links/${encodeURIComponent(link)}/${route}`, performance.now()];
  for (const [key, { used }] of cache) if (now - used > BACKGROUND_TIMEOUT_MS) cache.delete(key);
  const entry = cache.get(path) ?? { due: 0, used: now };
  cache.set(path, Object.assign(entry, { used: now }));
  if (now >= entry.due) {
    entry.due = Infinity;
    get(path, BACKGROUND_TIMEOUT_MS)
      .then((data) => ({ data, error: undefined }), (error) => ({ data: undefined, error: describe(error) }))
      .then((outcome) => {
        Object.assign(entry, outcome, { due: performance.now() + intervalMs });
        events.dispatchEvent(new Event("change"));
      });
  }
  return entry;
}
