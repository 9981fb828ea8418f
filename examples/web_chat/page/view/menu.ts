/** The dialog for all that is not chatting: another device, storage, warnings and signing out. */

import type { Room } from "../protocol.js";
import { fetchTicket, linkFor } from "../server.js";
import { formatMoment } from "./bubble.js";
import { asSentence, byId, element, onSubmit, setText } from "./dom.js";

const MOST_WARNINGS = 50;

export function showWarning(text: string): void {
  const list = byId("warnings", HTMLUListElement);
  list.prepend(element("li", "", `${formatMoment(Date.now())}: ${text}`));
  list.children[MOST_WARNINGS]?.remove();
  byId("notes", HTMLElement).hidden = false;
}

/** Firefox asks the user, who may never answer. */
async function askForLastingStorage(): Promise<void> {
  setText("storage", "This browser may erase the key and the history when it runs short of room.");
  if (await navigator.storage.persist())
    setText("storage", "This browser keeps the key and the history until you sign out.");
}

/** It takes the password again, so that whoever finds an open phone cannot add a device of their own. */
async function makeLink(name: string): Promise<void> {
  const password = byId("password-again", HTMLInputElement);
  try {
    byId("link", HTMLInputElement).value = linkFor(await fetchTicket(name, password.value));
    setText("link-problem", "");
    showLink(true);
  } catch (error) {
    setText("link-problem", asSentence(error));
  }
  password.value = "";
}

function showLink(isShown: boolean): void {
  byId("add-device", HTMLElement).hidden = isShown;
  byId("new-link", HTMLElement).hidden = !isShown;
  setText("copy", "Copy");
  if (!isShown) byId("link", HTMLInputElement).value = "";
}

async function copyLink(): Promise<void> {
  const link = byId("link", HTMLInputElement);
  link.select(); // Where the browser refuses, it can be copied by hand.
  await navigator.clipboard.writeText(link.value);
  setText("copy", "Copied");
}

export function withdrawLinks(reason: string): void {
  byId("links", HTMLElement).hidden = true;
  setText("no-links", reason);
}

export function setUpMenu(room: Room, name: string, signOut: () => Promise<void>): void {
  const hasPassword = room.people.includes(name);
  if (!hasPassword) {
    withdrawLinks("You came in by a link, and have no password. For another device, ask its sender for another link.");
  }
  const menu = byId("menu", HTMLDialogElement);
  byId("open-menu", HTMLButtonElement).addEventListener("click", () => {
    menu.showModal();
  });
  byId("close-menu", HTMLButtonElement).addEventListener("click", () => {
    menu.close();
  });
  menu.addEventListener("close", () => {
    showLink(false);
    byId("leaving", HTMLDetailsElement).open = false;
  });
  onSubmit("add-device", () => makeLink(name));
  onSubmit("new-link", () => copyLink().catch(() => undefined));
  onSubmit("sign-out", signOut);
  askForLastingStorage().catch(() => undefined); // The text that stands is then true.
}
