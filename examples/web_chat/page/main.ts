/** The address says who is chatting: `#invitation=…` brings a key, and `#name=…` uses one that this browser has. */

import { Account, addAccount } from "./account.js";
import { Conversation } from "./conversation.js";
import { fetchInvitation, fetchRoom, type Room } from "./room.js";
import { byId, show, showProblem, showWarning } from "./view.js";

function addressOf(name: string): string {
  return `#name=${encodeURIComponent(name)}`;
}

/** As bytes, so that the library can tell the encoding. */
function chosenFile(id: string): Promise<ArrayBuffer> | undefined {
  return byId(id, HTMLInputElement).files?.[0]?.arrayBuffer();
}

async function joinWithFiles(room: Room): Promise<void> {
  const key = (await chosenFile("key-file")) ?? "";
  const name = await addAccount(room, key, await chosenFile("signing-file"));
  history.replaceState(null, "", addressOf(name));
  location.reload();
}

async function nameInAddress(room: Room): Promise<string | null> {
  const fields = new URLSearchParams(location.hash.slice(1));
  const token = fields.get("invitation");
  if (token === null) return fields.get("name");
  const { key, signingKey } = await fetchInvitation(token);
  const name = await addAccount(room, key, signingKey);
  history.replaceState(null, "", addressOf(name)); // The secret leaves the address bar.
  return name;
}

async function openAccount(room: Room): Promise<Account | undefined> {
  const name = await nameInAddress(room);
  return name === null ? undefined : Account.open(room, name, showWarning);
}

async function main(): Promise<void> {
  addEventListener("hashchange", () => {
    location.reload();
  });
  const room = await fetchRoom();
  const account = await openAccount(room).catch(showProblem);
  if (account) {
    await new Conversation(room, account).run();
    return;
  }
  byId("load", HTMLFormElement).addEventListener("submit", (event) => {
    event.preventDefault();
    joinWithFiles(room).catch(showProblem);
  });
  show("welcome");
}

main().catch(showProblem);
