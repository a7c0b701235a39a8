// The part of the address after the #, which says what the page shows and so survives a reload.

export const address = () => new URLSearchParams(location.hash.slice(1));

/**
 * The present address with some changes. An empty value removes its key.
 * @param {Record<string, string>} changes
 */
export function addressWith(changes) {
  const next = address();
  for (const [key, value] of Object.entries(changes)) {
    if (value) next.set(key, value);
    else next.delete(key);
  }
  return `#${next}`;
}
