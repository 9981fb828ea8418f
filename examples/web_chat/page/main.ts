/** Finds out who is chatting, from a link's ticket or from an earlier visit, and starts the worker for them. */

import { fetchRoom, fetchTicket } from "./server.js";
import { Session } from "./session.js";
import { byId, onSubmit, showProblem, showScreen } from "./view/dom.js";
import { followKeyboard } from "./view/keyboard.js";
import { keepTicket, keptName, keptTicket, takeNotice, takeTicketFromAddress } from "./visit.js";

async function signIn(): Promise<void> {
  keepTicket(await fetchTicket(byId("login", HTMLInputElement).value, byId("password", HTMLInputElement).value));
  location.reload();
}

async function main(): Promise<void> {
  takeTicketFromAddress();
  addEventListener("hashchange", () => {
    if (takeTicketFromAddress()) location.reload();
  });
  showProblem(takeNotice());
  followKeyboard();
  onSubmit("sign-in", () => signIn().catch(showProblem));
  byId("retry", HTMLButtonElement).addEventListener("click", () => {
    location.reload();
  });
  if (!isSecureContext) throw new Error("This page must come from https:// or localhost, to keep a key.");

  const [ticket, name] = [keptTicket(), keptName()];
  if (ticket !== undefined) new Session(await fetchRoom()).join(ticket);
  else if (name !== undefined) await new Session(await fetchRoom()).start(name);
  else showScreen("welcome");
}

main().catch((error: unknown) => {
  showScreen("stopped");
  showProblem(error);
  addEventListener("online", () => {
    location.reload();
  });
});
