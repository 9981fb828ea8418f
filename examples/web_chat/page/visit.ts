/** What a tab remembers across a reload: whose chat it shows, and a ticket that has not become a key yet. */

const TICKET = "ticket";
const NAME = "name";

/** It is kept until the join is over, so that a reload in the middle goes on with it. Returns whether there was one. */
export function takeTicketFromAddress(): boolean {
  const fragment = location.hash.slice(1);
  if (fragment === "") return false;
  history.replaceState(null, "", location.pathname + location.search);
  keepTicket(fragment);
  return true;
}

export function keepTicket(ticket: string): void {
  sessionStorage.setItem(TICKET, ticket);
}

export function keptTicket(): string | undefined {
  return sessionStorage.getItem(TICKET) ?? undefined;
}

export function dropTicket(): void {
  sessionStorage.removeItem(TICKET);
}

/** A new tab shows whoever was here last. */
export function keptName(): string | undefined {
  return sessionStorage.getItem(NAME) ?? localStorage.getItem(NAME) ?? undefined;
}

export function keepName(name: string): void {
  sessionStorage.setItem(NAME, name);
  localStorage.setItem(NAME, name);
}

/** With this tab's drafts. */
export function forget(name: string): void {
  sessionStorage.clear();
  if (localStorage.getItem(NAME) === name) localStorage.removeItem(NAME);
}
