/** Whatever comes from outside goes into the document as text, and never as markup. */

import { messageOf } from "../protocol.js";

type Screen = "opening" | "welcome" | "switching" | "joining" | "elsewhere" | "stopped" | "chat";

export function byId<T extends HTMLElement>(id: string, type: new () => T): T {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no ${id}`);
  return found;
}

export function element(tag: string, className: string, ...children: (Node | string)[]): HTMLElement {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Hidden while it is empty. A screen reader reads an alert out at each change, so the same text is not set again. */
export function setText(id: string, text: string): void {
  const target = byId(id, HTMLElement);
  if (target.textContent !== text) target.textContent = text;
  target.hidden = text === "";
}

export function showScreen(id: Screen): void {
  for (const screen of Array.from(document.querySelectorAll("main"))) screen.hidden = screen.id !== id;
  for (const dialog of Array.from(document.querySelectorAll("dialog"))) dialog.close();
}

export function asSentence(problem: unknown): string {
  const text = messageOf(problem);
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** With no argument, it takes the last one away. */
export function showProblem(problem: unknown = ""): void {
  setText("problem", asSentence(problem));
}

/** A second submit is ignored while the first is at work. */
export function onSubmit(id: string, work: () => Promise<void>): void {
  const form = byId(id, HTMLFormElement);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (form.ariaBusy === "true") return;
    form.ariaBusy = "true";
    void work().finally(() => (form.ariaBusy = "false"));
  });
}
