/** Encryption to a name or a group, and a time. It needs the public parameters and nothing else. */

import { randomBytes } from "@noble/hashes/utils.js";
import { InputError, UnavailableError, type Warn } from "../errors.js";
import { STANZA_TAG, type AgeRecipient } from "../format/age.js";
import { unwrapAll } from "../format/armor.js";
import { toBytes, type Data } from "../format/bytes.js";
import * as limits from "../format/limits.js";
import { Lineage } from "../format/lineage.js";
import { encodeMessage, messageId, SIGMA_SIZE, type Address, type Wrapping } from "../format/message.js";
import { oneRecipient } from "../format/names.js";
import { clockSeconds } from "../format/periods.js";
import { SigningKey } from "../format/signing.js";
import { HttpClient } from "../http/client.js";
import { RelayMail } from "../http/mail.js";
import { Site } from "../http/site.js";
import { checkOptions } from "../options.js";
import { loadCurve } from "../scheme/curve.js";
import { identityOf } from "../scheme/derive.js";
import { Kem } from "../scheme/kem.js";
import { steadySeconds, Turns } from "../waiting.js";
import { warnOnConsole, type Reporting } from "../warnings.js";
import { chooseAddress, type Addressing } from "./addressing.js";

const ADDRESSING = ["to", "group", "at", "period"];
/** Seconds for which a look at a relay's links is good, within one period. */
const FOLLOW_EVERY = 2;

export interface EncryptOptions extends Addressing, Wrapping {}

export interface SendOptions extends Addressing, Pick<Wrapping, "signer"> {
  /** For a relay that was started with `--token-file`. */
  readonly token?: string;
  readonly signal?: AbortSignal;
}

/** A relay or a site, and what was last learnt from it. */
interface Server {
  readonly site: Site;
  readonly turns: Turns;
  records?: readonly Uint8Array[];
  looked?: { readonly period: number; readonly at: number };
}

/** Keep it: loading checks every point of the parameters. Nothing tells a sender whether a name is enrolled. */
export class Sender {
  #lineage: Lineage;
  readonly #warn: Warn;
  readonly #servers = new Map<string, Server>();

  private constructor(lineage: Lineage, warn: Warn) {
    this.#lineage = lineage;
    this.#warn = warn;
    Kem.of(lineage.newest.parameters);
  }

  /** From the contents of `params.pub`. */
  static async load(params: Data, options: Reporting = {}): Promise<Sender> {
    checkOptions(options, ["onWarning"]);
    const warn = options.onWarning ?? warnOnConsole;
    await loadCurve();
    return new Sender(Lineage.fromBlocks(unwrapAll(params, "the parameters file"), warn), warn);
  }

  /** Of the newest generation that is known. Compare it with what `keytide inspect` prints. */
  get fingerprint(): string {
    return this.#lineage.newest.parameters.fingerprint;
  }

  /** `params.pub` with all that has been learnt since. Save it, and no server can withhold those links again. */
  toText(): string {
    return this.#lineage.toText();
  }

  /** A message for one name or one group. It contacts no one. */
  encrypt(plaintext: Data, options: EncryptOptions): Promise<Uint8Array> {
    return new Promise((resolve) => {
      checkOptions(options, [...ADDRESSING, "showPeriod", "signer", "pad"]);
      const address = chooseAddress(this.#lineage, clockSeconds(), options);
      resolve(makeMessage(toBytes(plaintext, "the plaintext"), address, options));
    });
  }

  /** For `Encrypter.addRecipient` of the `age-encryption` package. The period is chosen anew for each file. */
  ageRecipient(options: Addressing & Pick<Wrapping, "showPeriod">): AgeRecipient {
    checkOptions(options, [...ADDRESSING, "showPeriod"]);
    oneRecipient(options);
    return { wrapFileKey: async (fileKey) => [{ args: [STANZA_TAG], body: await this.encrypt(fileKey, options) }] };
  }

  /** Puts a padded message on the authority's topic, and returns its id once the bus has it. */
  async send(relay: string | URL, plaintext: Data, options: SendOptions): Promise<string> {
    checkOptions(options, [...ADDRESSING, "signer", "token", "signal"]);
    const { signer, signal } = options;
    const token = options.token?.trim();
    if (token !== undefined && !/^[\x20-\x7e]+$/.test(token))
      throw new InputError("the token must be one line of ASCII");
    const bytes = toBytes(plaintext, "the plaintext");
    const server = this.#server(relay);
    await server.turns.take(() => this.#followIfDue(server, signal));

    const now = clockSeconds();
    const address = chooseAddress(this.#lineage, now, options);
    const { parameters, recipient, period } = address;
    if (parameters.schedule.start(period) > now + limits.DATED_AHEAD) {
      throw new InputError("mail can be dated at most 366 days ahead; for longer, encrypt a file");
    }
    // Receivers take the period from the record's time, so any other than the current one is shown.
    const showPeriod = period !== parameters.schedule.periodAt(now);
    const message = makeMessage(bytes, address, { showPeriod, signer, pad: true });
    const mail = new RelayMail(server.site.http, parameters.authorityId);
    await mail.post(parameters.mailbox(recipient), message, { seconds: now, token, signal });
    return messageId(message);
  }

  /** Follows the links that a relay or a site offers. `send` does that by itself. */
  async refresh(bus: string | URL): Promise<void> {
    const server = this.#server(bus);
    if (!(await this.#follow(server))) {
      throw new UnavailableError(`${server.site.http.url} offers no head.json: it is too old, or no relay or site`);
    }
  }

  /** Settles an alarm, by naming the generation that the right link leads to. */
  trust(fingerprint: string): void {
    this.#lineage = this.#lineage.trusting(fingerprint, this.#warn);
    this.#servers.clear(); // What they offer beyond the fork has not been followed.
  }

  #server(address: string | URL): Server {
    const server = this.#servers.get(String(address)) ?? {
      site: new Site(new HttpClient(address), this.#lineage.base.authorityId),
      turns: new Turns(),
    };
    this.#servers.set(String(address), server);
    return server;
  }

  /** So that a sender with an old file never sends to a generation that is retired or stolen. */
  async #followIfDue(server: Server, signal?: AbortSignal): Promise<void> {
    const period = this.#lineage.base.schedule.periodAt(clockSeconds());
    if (server.looked?.period === period && steadySeconds() - server.looked.at < FOLLOW_EVERY) return;
    await this.#follow(server, signal);
    server.looked = { period, at: steadySeconds() };
  }

  /** Whether the server has a head. */
  async #follow(server: Server, signal?: AbortSignal): Promise<boolean> {
    const head = await server.site.head(signal);
    if (!head) return false;
    const records = await server.site.lineageRecords(head, signal);
    if (records !== server.records) this.#lineage = this.#lineage.extended(records, this.#warn);
    server.records = records;
    return true;
  }
}

function makeMessage(plaintext: Uint8Array, address: Address, wrapping: Wrapping): Uint8Array {
  if (wrapping.signer !== undefined && !(wrapping.signer instanceof SigningKey)) {
    throw new InputError("`signer` must be a SigningKey; make one of a key file's text with SigningKey.load");
  }
  const { parameters, recipient, period } = address;
  const kem = Kem.of(parameters);
  const encapsulated = kem.encapsulate(kem.target(identityOf(recipient), period), randomBytes(SIGMA_SIZE));
  return encodeMessage(encapsulated, address, plaintext, wrapping);
}
