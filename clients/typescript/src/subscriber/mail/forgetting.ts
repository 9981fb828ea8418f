/** Destroys the keys of erased generations, for a home that has been told to. Never while its mail waits for one. */

import { UnavailableError } from "../../errors.js";
import type { Key } from "../../format/key-file.js";
import { NoMailError } from "../../http/mail.js";
import { Inbox, type InboxParts } from "./inbox.js";
import { MailState } from "./mail-state.js";

/** It only reads, so it needs no lock: what a receiver delivers meanwhile can only put the end off. */
async function whyNotYet(parts: InboxParts, keys: readonly Key[]): Promise<string | undefined> {
  const state = await MailState.load(parts.home);
  try {
    const isNeeded = await new Inbox(parts, state).hasUnreadMailFor(keys);
    return isNeeded ? "unread mail needs them; they go once `receive` has delivered it" : undefined;
  } catch (error) {
    if (!(error instanceof UnavailableError)) throw error;
    const hasNoMail = error instanceof NoMailError && !state.hasReceived;
    return hasNoMail ? undefined : `unread mail may need them, and that cannot be told now: ${error.message}`;
  }
}

/** For right after a sync. `hasAllUpdates` is whether that one got every update on offer. */
export async function forgetErased(parts: InboxParts, hasAllUpdates: boolean): Promise<void> {
  const { home, keyring, warn } = parts;
  const keys = home.keysToForget;
  if (keys.length === 0) return;
  const reason = hasAllUpdates ? await whyNotYet(parts, keys) : "unread mail may need an update that has not come";
  if (reason !== undefined) {
    warn(`the keys of an erased generation are still here, since ${reason}`);
    return;
  }
  await home.forget(keys);
  keyring.forget();
}
