/** How one line looks. */

import type { Line } from "../protocol.js";
import { element } from "./dom.js";

// Making a format takes far longer than using one.
const TIME = new Intl.DateTimeFormat([], { timeStyle: "short" });
const DAY = new Intl.DateTimeFormat([], { dateStyle: "full" });
const DAY_AND_TIME = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });
const COLOURS = 6;

export function formatMoment(milliseconds: number): string {
  return DAY_AND_TIME.format(milliseconds);
}

function colourOf(name: string): number {
  return Array.from(name).reduce((sum, char) => sum + (char.codePointAt(0) ?? 0), 0) % COLOURS;
}

function authorOf({ author }: Line): HTMLElement {
  // A name can be any text, so what is not proven differs in its frame too.
  if (author === undefined) return element("p", "author", "Author not proven");
  return element("p", `author colour-${colourOf(author)}`, element("bdi", "", author));
}

function footerOf({ time, sentAt, unsent }: Line): HTMLElement {
  const written = element("time", "", TIME.format(time));
  written.setAttribute("datetime", new Date(time).toISOString());
  if (unsent) return element("p", "about", written, " · not sent yet");
  return element("p", "about", written, sentAt === undefined ? "" : ` · sent ${formatMoment(sentAt)}`);
}

export function bubbleFor(line: Line, ownName: string): HTMLElement {
  const text = element("p", "text", line.text);
  text.dir = "auto";
  const bubble = element("article", "", authorOf(line), text, footerOf(line));
  bubble.classList.toggle("own", line.author === ownName);
  bubble.classList.toggle("unproven", line.author === undefined);
  bubble.classList.toggle("unsent", line.unsent !== undefined);
  return element("div", "row", element("h3", "day", DAY.format(line.time)), bubble);
}

/** A line shows its day and its author only where the one before it has another. */
export function placeAfter(row: HTMLElement, line: Line, before: Line | undefined): void {
  const isSameDay = before !== undefined && new Date(before.time).toDateString() === new Date(line.time).toDateString();
  row.classList.toggle("same-day", isSameDay);
  row.classList.toggle("same-author", isSameDay && line.author !== undefined && before.author === line.author);
}
