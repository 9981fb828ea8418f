/** The page's two questions to the web application. */

import type { Room } from "./protocol.js";

async function ask(path: string, options?: RequestInit): Promise<unknown> {
  const response = await fetch(path, options).catch(() => undefined);
  if (!response) throw new Error("The chat's server does not answer. Check the connection, and try again.");
  if (response.ok) return response.json();
  const isOurs = response.headers.get("Content-Type")?.startsWith("text/plain");
  throw new Error(isOurs ? await response.text() : `The chat's server answered ${response.status}. Try again later.`);
}

export async function fetchRoom(): Promise<Room> {
  return (await ask("room.json")) as Room;
}

/** It enrols one device of that name. */
export async function fetchTicket(name: string, password: string): Promise<string> {
  const body = JSON.stringify({ name, password });
  const answer = await ask("ticket", { method: "POST", headers: { "Content-Type": "application/json" }, body });
  return (answer as { ticket: string }).ticket;
}

/** A browser sends no fragment to any server. */
export function linkFor(ticket: string): string {
  return `${location.origin}${location.pathname}#${ticket}`;
}
