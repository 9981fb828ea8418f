/** What the page's server says of the chat. It serves the page's code too, so it is trusted anyway. */

export interface Room {
  readonly authority: string;
  /** The text of `params.pub`. */
  readonly params: string;
  readonly relay: string;
  readonly group: string;
  /** A message says which key signed it. This says whose that is. */
  readonly roster: readonly { readonly name: string; readonly signer: string }[];
}

export interface Invitation {
  readonly key: string;
  readonly signingKey: string;
}

async function fetchJson(path: string, complaint: string): Promise<unknown> {
  const response = await fetch(path).catch(() => undefined);
  if (!response?.ok) throw new Error(complaint);
  return response.json();
}

export async function fetchRoom(): Promise<Room> {
  return (await fetchJson("room.json", "The chat's server does not answer. Is it still running?")) as Room;
}

export async function fetchInvitation(token: string): Promise<Invitation> {
  const complaint = "This link is cut short, or from an earlier run of the chat.";
  return (await fetchJson(`invitations/${encodeURIComponent(token)}`, complaint)) as Invitation;
}
