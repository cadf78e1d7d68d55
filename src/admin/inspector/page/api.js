// The admin listener's routes.

let token = "";

export class Refusal extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} value */
export function useToken(value) {
  token = value.trim();
}

/** @param {string} route @param {Record<string, string | number>} [query] @returns {Promise<any>} */
export async function get(route, query = {}) {
  const response = await fetch(`admin/inspect/${route}?${new URLSearchParams(query)}`, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(15_000),
  });
  const body = await response.json();
  if (!response.ok) throw new Refusal(response.status, body.error.message);
  return body;
}
