/** All that touches the document. Whatever comes from outside goes in as text, and never as markup. */

import type { Status } from "keytide";
import type { Line } from "./account.js";
import type { Room } from "./room.js";

const MOST_WARNINGS = 50;

export function byId<T extends HTMLElement>(id: string, type: new () => T): T {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`the page has no ${id}`);
  return element;
}

function element(tag: string, className: string, ...children: (Node | string)[]): HTMLElement {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Hidden while it is empty. A screen reader reads an alert out at each change, so the same text is not set again. */
function setText(id: string, text: string): void {
  const target = byId(id, HTMLElement);
  if (target.textContent !== text) target.textContent = text;
  target.hidden = text === "";
}

export function show(id: string): void {
  byId(id, HTMLElement).hidden = false;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** With no argument, it takes the last one away. */
export function showProblem(problem: unknown = ""): void {
  const text = messageOf(problem);
  setText("problem", text.charAt(0).toUpperCase() + text.slice(1));
}

export function showWarning(text: string): void {
  const list = byId("warnings", HTMLUListElement);
  list.prepend(element("li", "", `${formatTime(Date.now())} ${text}`));
  list.children[MOST_WARNINGS]?.remove();
  show("notes");
}

function formatTime(milliseconds: number, timeStyle: "short" | "medium" = "medium"): string {
  return new Date(milliseconds).toLocaleTimeString([], { timeStyle });
}

function describeKey(status: Status): string {
  if (status.revokedFrom !== undefined) return "key revoked";
  if (status.syncFault !== undefined) return "no updates from the relay";
  if (status.rotationFault !== undefined) return "cut off by a rotation";
  if (status.clockFault !== undefined) return "this device's clock is behind";
  const left = Math.ceil((status.currentPeriod + 1) * status.periodLength - Date.now() / 1000);
  return status.upToDate ? `next in ${left} s` : "waiting for its update";
}

export function showStatus(status: Status): void {
  const { name, currentPeriod, periodLength, revokedFrom } = status;
  document.title = `${name}${revokedFrom === undefined ? "" : " (revoked)"} · Keytide chat`;
  setText("name", name);
  setText("period", `Period ${currentPeriod} · ${describeKey(status)}`);
  if (revokedFrom === undefined) return;
  const since = formatTime(revokedFrom * periodLength * 1000);
  setText("revoked", `This key is revoked. It opens nothing that was sent from ${since} on (period ${revokedFrom}).`);
  byId("fields", HTMLFieldSetElement).disabled = true;
}

export function showLine(line: Line, room: Room, ownSigner: string): void {
  const isOwn = line.signer === ownSigner;
  const known = isOwn ? "you" : room.roster.find(({ signer }) => signer === line.signer)?.name;
  // An unknown key is shown whole, since anyone can make one that begins like another.
  const signer = line.signer === undefined ? "Not signed" : `Signed by ${known ?? `an unknown key, ${line.signer}`}`;
  const to = line.to.isGroup ? `to ${line.to.name}` : `only to ${line.to.name}`;
  const about = element(
    "p",
    "about",
    element("span", "signer", signer),
    ` · ${to} · ${formatTime(line.time, "short")}`,
  );
  const text = element("p", "text", line.text);
  text.dir = "auto";

  const log = byId("log", HTMLElement);
  const wasAtTheEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 80;
  byId("empty", HTMLElement).hidden = true;
  log.append(element("article", isOwn ? "own" : known ? "" : "unverified", about, text));
  if (wasAtTheEnd || isOwn) log.scrollTop = log.scrollHeight;
}
