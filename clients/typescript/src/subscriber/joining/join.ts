/**
 * Turns a ticket into a home.
 *
 * The age key is stored before the ticket is shown, since only that age key gets the same key again. It is dropped
 * only if it is new and the authority has refused it for good: one from an earlier call may have a key waiting for it.
 */

import { openStore, removeStore } from "#store";
import { InputError, quoted, StateError } from "../../errors.js";
import { generateAgeKey } from "../../format/age/files.js";
import type { Ticket } from "../../format/commands/ticket.js";
import { toLength } from "../../format/periods.js";
import { HttpClient, isHttpAddress } from "../../http/client.js";
import type { Store } from "../../store/store.js";
import { Home, type HomeSettings } from "../home/home.js";
import { placeOf } from "../home/place.js";
import { Enrolment } from "./enrolment.js";
import { isFinal } from "./refusals.js";
import { applicantFor, type Applicant } from "./rules.js";

const TIMEOUT = 60;

export interface Joining {
  /** For a ticket that is made for a pattern of names. */
  readonly name?: string;
  /** A label that tells this device from the name's others. By default the authority picks one. */
  readonly device?: string;
  /** How long to keep trying, in seconds or as `5m`. The default is a minute. */
  readonly timeout?: number | string;
  readonly signal?: AbortSignal;
}

interface Options extends Joining {
  readonly bus?: string | URL;
  readonly state?: string | Store;
  readonly trust?: string;
}

interface Plan {
  readonly applicant: Applicant;
  readonly enrolment: Enrolment;
  readonly address: string;
  readonly trust: string | undefined;
}

function planFor(ticket: Ticket, options: Options, { warn }: HomeSettings): Plan {
  const { trust, signal } = options;
  const applicant = applicantFor(ticket, options);
  if (options.bus === undefined && !isHttpAddress(ticket.address)) {
    throw new InputError("the ticket names a bus that is no relay; pass the address of one as `bus`");
  }
  const address = String(options.bus ?? ticket.address).trim();
  const timeout = toLength(options.timeout ?? TIMEOUT, "`timeout`");
  const enrolment = new Enrolment({ http: new HttpClient(address), applicant, trust, timeout, signal, warn });
  return { applicant, enrolment, address, trust };
}

/** The same ticket and age key get the same key, whatever the label. So another label would come to nothing. */
function hasJoined(home: Home, { ticket, name, device }: Applicant): boolean {
  if (!home.hasJoined(ticket.id, name)) return false;
  if (device === undefined || device === home.joinedLabel) return true;
  throw new InputError(
    `this state has joined as ${quoted(name)} by this ticket, but not with that label, so the ticket was not used; ` +
      "to add a device, give it a new state",
  );
}

/** Returns the state, which then holds the key. */
export async function join(ticket: Ticket, options: Options, settings: HomeSettings): Promise<string | Store> {
  const plan = planFor(ticket, options, settings);
  const { name } = plan.applicant;
  const state = options.state ?? placeOf(await plan.enrolment.findAuthority(), name);
  const store = typeof state === "string" ? await openStore(state) : state;
  try {
    if (hasJoined(await Home.load(store, settings), plan.applicant)) return state;
    // Two at once would each store an age key, and one of those would be lost.
    const unlock = await store.lock();
    if (!unlock) throw new StateError("another tab or process is joining or receiving with this state; end it first");
    try {
      await enrol(await Home.load(store, settings), plan);
    } catch (error) {
      if (typeof state === "string" && (await store.read("")).size === 0) await removeStore(state);
      throw error;
    } finally {
      await unlock();
    }
    return state;
  } finally {
    if (store !== state) store.close();
  }
}

async function enrol(home: Home, { applicant, enrolment, address, trust }: Plan): Promise<void> {
  home.checkIsFor(await enrolment.findAuthority(), applicant.name);
  const isNew = home.ageKey === undefined;
  const ageKey = home.ageKey ?? (await generateAgeKey());
  if (isNew) await home.keepAgeKey(ageKey);
  try {
    await home.install(await enrolment.fetchKey(ageKey), trust);
  } catch (error) {
    if (isNew && isFinal(error)) await home.dropAgeKey();
    throw error;
  }
  await home.useBus(address);
  await home.noteJoined(applicant.ticket.id, applicant.device);
}
