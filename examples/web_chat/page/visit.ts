/** What a tab remembers across a reload: whose chat it shows, a ticket that is no key yet, and a notice. */

const TICKET = "ticket";
const NAME = "name";
const NOTICE = "notice";

/** The fragment that `application.py` puts in the place of a ticket that has reached it. */
const EXPOSED = "link-exposed";
const EXPOSED_NOTICE =
  "This link was changed on its way to you, so that its secret part went to the server, where others may see it. " +
  "Ask whoever sent it to cancel it, and to send a new one in another way.";

/** A browser escapes the spaces and line breaks that mail has put into a link. A broken escape is left as it is. */
function unescaped(fragment: string): string {
  return fragment.replace(/(%[0-9a-f]{2})+/gi, (escapes) => {
    try {
      return decodeURIComponent(escapes);
    } catch {
      return escapes;
    }
  });
}

/** It is kept until the join is over, so that a reload in the middle goes on with it. Returns whether there was one. */
export function takeTicketFromAddress(): boolean {
  const fragment = location.hash.slice(1);
  if (fragment === "") return false;
  history.replaceState(null, "", location.pathname + location.search);
  if (fragment === EXPOSED) keepNotice(EXPOSED_NOTICE);
  else keepTicket(unescaped(fragment));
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

/** For the screen that comes after a reload. */
export function keepNotice(text: string): void {
  sessionStorage.setItem(NOTICE, text);
}

export function takeNotice(): string | undefined {
  const text = sessionStorage.getItem(NOTICE) ?? undefined;
  sessionStorage.removeItem(NOTICE);
  return text;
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
