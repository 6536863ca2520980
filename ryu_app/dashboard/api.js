// Calls to the controller. Paths are relative, so the page also works behind a proxy's prefix.

import { watchCall } from "./connection-status.js";
import { currentToken, replaceToken } from "./token.js";

const CALL_TIMEOUT = 30_000; // milliseconds

/** Asks for the warnings that the command line gives. */
export const WITH_WARNINGS = { Prefer: "warnings" };

/** A call that failed, with the members of its problem document. `status` is 0 when no answer came. */
export class ApiError extends Error {
  constructor(status, { detail = `The controller answered ${status}.`, field = "", requests = [], reason = null }) {
    super(detail);
    Object.assign(this, { status, field, requests, reason });
  }
}

function unanswered(method, path) {
  const changes = method !== "GET" && !path.includes("dry_run=true");
  return new ApiError(0, { detail: `The controller does not answer.${changes ? " The change may or may not have been made." : ""}` });
}

/** Returns a successful response, asking for the token as often as needed. Throws ApiError. */
export async function respond(path, { method = "GET", body, headers, signal }) {
  for (;;) {
    const token = currentToken();
    const call = fetch(`v1/${path}`, {
      method,
      body,
      cache: "no-store",
      signal: signal ?? AbortSignal.timeout(CALL_TIMEOUT),
      headers: { ...headers, ...(token && { Authorization: `Bearer ${token}` }) },
    });
    const response = await watchCall(call).catch(() => Promise.reject(unanswered(method, path)));
    if (response.ok) return response;
    const problem = await response.json().catch(() => ({}));
    if (response.status !== 401) throw new ApiError(response.status, problem);
    await replaceToken(token);
  }
}

/** Returns the document that a call answers with, and its status code. Throws ApiError. */
export async function send(method, path, body, headers) {
  const type = body && { "Content-Type": "application/json" };
  const response = await respond(path, { method, body: JSON.stringify(body), headers: { ...type, ...headers } });
  return { status: response.status, answer: await response.json().catch(() => Promise.reject(unanswered(method, path))) };
}

export const get = async (path) => (await send("GET", path)).answer;

/** Returns what `get` does, or null for a 404. */
export const find = (path) => get(path).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

export const requestPath = (id) => `requests/${encodeURIComponent(id)}`;
