// Calls to the controller. Paths are relative, so the page also works behind a proxy's prefix.

import { currentToken, replaceToken } from "./token.js";

const CALL_TIMEOUT = 30_000; // milliseconds

/** A call that failed. `status` is 0 when no answer came. */
export class ApiError extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

const unanswered = () => new ApiError(0, "The controller does not answer.");

/** Returns a successful response, asking for the token as often as needed. Throws ApiError. */
export async function respond(path, { headers, signal, ...options }) {
  for (;;) {
    const token = currentToken();
    const response = await fetch(`v1/${path}`, {
      ...options,
      cache: "no-store",
      signal: signal ?? AbortSignal.timeout(CALL_TIMEOUT),
      headers: { ...headers, ...(token && { Authorization: `Bearer ${token}` }) },
    }).catch(() => Promise.reject(unanswered()));
    if (response.ok) return response;
    const problem = await response.json().catch(() => ({}));
    if (response.status !== 401) {
      throw new ApiError(response.status, problem.detail ?? `The controller answered ${response.status}.`);
    }
    await replaceToken(token);
  }
}

/** Returns the document that a call answers with, and its status code. Throws ApiError. */
export async function send(method, path, body, headers) {
  const content = body && { body: JSON.stringify(body), headers: { "Content-Type": "application/json", ...headers } };
  const response = await respond(path, { method, ...content });
  return { status: response.status, answer: await response.json().catch(() => Promise.reject(unanswered())) };
}

export const get = async (path) => (await send("GET", path)).answer;

export const requestPath = (id) => `requests/${encodeURIComponent(id)}`;
