/** Anyone can send a link, so none changes who is signed in without a yes. */

import { byId, setText, showScreen } from "./dom.js";

export function askToSwitch(formerNames: readonly string[], name: string): Promise<boolean> {
  const former = new Intl.ListFormat("en").format(formerNames);
  setText("switch-title", `Switch to ${name}?`);
  setText(
    "switch-cost",
    `This browser is signed in as ${former}. Switching erases that key and its history, with all that is not sent yet.`,
  );
  setText("stay", `Stay as ${former}`);
  showScreen("switching");
  return new Promise((resolve) => {
    byId("stay", HTMLButtonElement).addEventListener("click", () => {
      resolve(false);
    });
    byId("switch", HTMLButtonElement).addEventListener("click", () => {
      resolve(true);
    });
  });
}
