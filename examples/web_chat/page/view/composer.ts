/** The field that a line is typed into. Each conversation has its own draft, so a private one never goes to all. */

import { byId } from "./dom.js";

export class Composer {
  readonly #text = byId("text", HTMLTextAreaElement);
  #draft = "";

  constructor(say: (text: string) => void) {
    const form = byId("compose", HTMLFormElement);
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      if (this.#text.value.trim() === "") return;
      say(this.#text.value);
      this.#set("");
    });
    this.#text.addEventListener("input", () => {
      this.#noteChange();
    });
    this.#text.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
      event.preventDefault();
      form.requestSubmit();
    });
    // The field keeps the focus, or a phone would put its keyboard away after each line.
    byId("send", HTMLButtonElement).addEventListener("mousedown", (event) => {
      event.preventDefault();
    });
  }

  /** `draft` names the place where what is typed is kept. */
  turnTo(draft: string, placeholder: string): void {
    this.#draft = draft;
    this.#text.placeholder = placeholder;
    this.#set(sessionStorage.getItem(draft) ?? "");
    if (matchMedia("not (pointer: coarse)").matches) this.#text.focus();
  }

  giveBack(text: string): void {
    this.#set(text + this.#text.value);
  }

  #set(text: string): void {
    this.#text.value = text;
    this.#noteChange();
  }

  #noteChange(): void {
    sessionStorage.setItem(this.#draft, this.#text.value);
    this.#text.style.height = "";
    this.#text.style.height = `${this.#text.scrollHeight}px`;
  }
}
