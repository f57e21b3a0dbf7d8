// Requests to the server, each with the token from the page's address.

import { setup } from "./page.js";

const token = new URLSearchParams(location.search).get("token");
const PATIENCE = 15000; // ms

export const addressOf = (item) => `?token=${encodeURIComponent(token)}&item=${item}`;

/** The server answered, but could not do it. Any other failure means that it is gone. */
export class Refusal extends Error {}

export async function ask(name, body = {}, options = {}) {
  const response = await fetch(`api/${name}${addressOf(setup.item)}`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE),
    ...options,
  });
  if (response.status === 403) throw new Error("another server has this port now");
  if (!response.ok) throw new Refusal(await response.text());
  return response;
}

export const askJson = async (...request) => (await ask(...request)).json();

export function bytesOf(base64) {
  const text = atob(base64),
    bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return bytes;
}
