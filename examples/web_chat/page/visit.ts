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

/** With its drafts. */
export function forgetThisTab(): void {
  sessionStorage.clear();
}

export function forgetEveryone(): void {
  forgetThisTab();
  localStorage.removeItem(NAME);
}

/** Another name may have signed in meanwhile, in another tab. */
export function forget(name: string): void {
  forgetThisTab();
  if (localStorage.getItem(NAME) === name) localStorage.removeItem(NAME);
}
