/** Encryption to a name or a group, and a time. It needs the public parameters and nothing else. */

import { randomBytes } from "@noble/hashes/utils.js";
import { AlarmError, InputError, type Warn } from "../errors.js";
import { STANZA_TAG, type AgeRecipient } from "../format/age.js";
import { unwrapAll } from "../format/armor.js";
import { toBytes, type Bytes, type Data } from "../format/bytes.js";
import * as limits from "../format/limits.js";
import { Lineage } from "../format/lineage.js";
import { encodeMessage, messageId, SIGMA_SIZE, type Address, type Wrapping } from "../format/message.js";
import { oneRecipient } from "../format/names.js";
import { clockSeconds } from "../format/periods.js";
import { SigningKey } from "../format/signing.js";
import { HttpClient } from "../http/client.js";
import { RelayMail } from "../http/mail.js";
import { Site } from "../http/site.js";
import { takeOptions } from "../options.js";
import { loadCurve } from "../scheme/curve.js";
import { identityOf } from "../scheme/derive.js";
import { Kem } from "../scheme/kem.js";
import { warnOnConsole, withoutRepeats, type Reporting } from "../warnings.js";
import { chooseAddress, type Addressing } from "./addressing.js";
import { checkIsRecent, Following, trueTime, type Look } from "./following.js";

const ADDRESSING = ["to", "group", "at", "period"] as const;

export interface EncryptOptions extends Addressing, Wrapping {}

export interface SendOptions extends Addressing, Pick<Wrapping, "signer"> {
  /** For a relay that was started with `--token-file`. */
  readonly token?: string;
  readonly signal?: AbortSignal;
}

/** Keep it: loading checks every point of the parameters. Nothing tells a sender whether a name is enrolled. */
export class Sender {
  #lineage: Lineage;
  readonly #warn: Warn;
  readonly #servers = new Map<string, Following>();
  /** The lists of records that the lineage has been extended with. */
  #learnt = new WeakSet<readonly Uint8Array[]>();

  private constructor(lineage: Lineage, warn: Warn) {
    this.#lineage = lineage;
    this.#warn = warn;
    Kem.of(lineage.newest.parameters);
  }

  /** From the contents of `params.pub`. */
  static async load(params: Data, options: Reporting = {}): Promise<Sender> {
    const warn = withoutRepeats(takeOptions(options, ["onWarning"]).onWarning ?? warnOnConsole);
    const blocks = unwrapAll(params, "the parameters file");
    await loadCurve();
    return new Sender(Lineage.fromBlocks(blocks, warn), warn);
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
  encrypt(plaintext: Data, given: EncryptOptions): Promise<Bytes> {
    return new Promise((resolve) => {
      const options = takeOptions(given, [...ADDRESSING, "showPeriod", "signer", "pad"]);
      const address = chooseAddress(this.#lineage, clockSeconds(), options);
      resolve(makeMessage(toBytes(plaintext, "the plaintext"), address, options));
    });
  }

  /** For `Encrypter.addRecipient` of the `age-encryption` package. The period is chosen anew for each file. */
  ageRecipient(given: Addressing & Pick<Wrapping, "showPeriod">): AgeRecipient {
    const options = takeOptions(given, [...ADDRESSING, "showPeriod"]);
    oneRecipient(options);
    return { wrapFileKey: async (fileKey) => [{ args: [STANZA_TAG], body: await this.encrypt(fileKey, options) }] };
  }

  /**
   * Puts a padded message on the authority's topic, and returns its id once the bus has it.
   * It follows the links first, so that an old file never sends to a generation that is retired or stolen.
   */
  async send(relay: string | URL, plaintext: Data, given: SendOptions): Promise<string> {
    const options = takeOptions(given, [...ADDRESSING, "signer", "token", "signal"]);
    const { signer, signal } = options;
    const token = options.token?.trim();
    if (token !== undefined && !/^[\x20-\x7e]+$/.test(token))
      throw new InputError("the token must be one line of ASCII");
    const bytes = toBytes(plaintext, "the plaintext");
    const server = this.#server(relay);
    const look = await server.recentLook(signal);
    this.#learn(look);
    if (this.#lineage.alarm) throw new AlarmError(this.#lineage.alarm);

    const now = clockSeconds();
    checkIsRecent(look, this.#lineage, now);
    const address = chooseAddress(this.#lineage, trueTime(look, this.#lineage, now, this.#warn), options);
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

  /**
   * Follows the links that a relay or a site offers. `send` does that by itself.
   * Throws `UnavailableError` if it cannot be told that there is no later link.
   */
  async refresh(bus: string | URL): Promise<void> {
    const look = await this.#server(bus).look({ mayBeASite: true });
    this.#learn(look);
    if (!this.#lineage.alarm) checkIsRecent(look, this.#lineage, clockSeconds());
  }

  /** Settles an alarm, by naming the generation that the right link leads to. */
  trust(fingerprint: string): void {
    const offered = [...this.#servers.values()].flatMap((server) => server.offered);
    this.#lineage = this.#lineage.trusting(fingerprint, offered, this.#warn);
    this.#learnt = new WeakSet();
  }

  #server(address: string | URL): Following {
    const { authorityId, schedule } = this.#lineage.base;
    const server =
      this.#servers.get(String(address)) ?? new Following(new Site(new HttpClient(address), authorityId), schedule);
    this.#servers.set(String(address), server);
    return server;
  }

  /** It adds to the lineage as that is now, so no link is lost that another call has learnt meanwhile. */
  #learn({ records }: Look): void {
    if (this.#learnt.has(records)) return;
    this.#lineage = this.#lineage.extended(records, this.#warn);
    this.#learnt.add(records);
    for (const warning of this.#lineage.overruled(records)) this.#warn(warning);
  }
}

function makeMessage(plaintext: Uint8Array, address: Address, wrapping: Wrapping): Bytes {
  if (wrapping.signer !== undefined && !(wrapping.signer instanceof SigningKey)) {
    throw new InputError("`signer` must be a SigningKey; make one of a key file's text with SigningKey.load");
  }
  const { parameters, recipient, period } = address;
  const kem = Kem.of(parameters);
  const encapsulated = kem.encapsulate(kem.target(identityOf(recipient), period), randomBytes(SIGMA_SIZE));
  return encodeMessage(encapsulated, address, plaintext, wrapping);
}
