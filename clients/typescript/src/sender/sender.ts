/** Encryption to a name or a group, and a time. It needs the public parameters and nothing else. */

import { randomBytes } from "@noble/hashes/utils.js";
import { AlarmError, InputError, type Warn } from "../errors.js";
import { STANZA_TAG, type AgeRecipient } from "../format/age/stanza.js";
import { unwrapAll } from "../format/codec/armor.js";
import { toBytes, type Bytes, type Data } from "../format/codec/bytes.js";
import type { SigningKey } from "../format/codec/signing.js";
import * as limits from "../format/limits.js";
import { latestBegun } from "../format/listings.js";
import { encodeMessage, SIGMA_SIZE, type Address, type Wrapping } from "../format/mail/message.js";
import { PreparedMessage } from "../format/mail/prepared.js";
import { oneRecipient } from "../format/names/names.js";
import { clockSeconds } from "../format/periods.js";
import { NameSigner, type Occasion, type Prover } from "../format/proofs/name-signer.js";
import { Lineage } from "../format/rotation/lineage.js";
import { HttpClient } from "../http/client.js";
import type { MemberOptions } from "../http/membership.js";
import { checkToken, Posting, type PostOptions } from "../http/posting.js";
import { Site } from "../http/site.js";
import { takeOptions } from "../options.js";
import { loadCurve } from "../scheme/curve.js";
import { identityOf } from "../scheme/derive.js";
import { Kem } from "../scheme/kem.js";
import { warnOnConsole, withoutRepeats, type Reporting } from "../warnings.js";
import { checkCanBePosted, chooseAddress, type Addressing } from "./addressing.js";
import { checkIsRecent, Following, trueTime, type Look } from "./following.js";
import { checkProver, checkSigner, memberIn, type Signing } from "./signing.js";

const ADDRESSING = ["to", "group", "at", "period"] as const;
const POSTING = ["token", "member", "memberOf", "signal"] as const;

export interface EncryptOptions extends Addressing, Wrapping, Signing {}

export interface PrepareOptions extends Addressing, Signing {
  readonly signal?: AbortSignal;
}

export interface SendOptions extends PrepareOptions, PostOptions {}

/** What a sender remembers of one address. */
interface Server {
  readonly following: Following;
  readonly posting: Posting;
}

/** Keep it: loading checks every point of the parameters. Nothing tells a sender whether a name is enrolled. */
export class Sender {
  #lineage: Lineage;
  readonly #warn: Warn;
  readonly #servers = new Map<string, Server>();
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

  /** A message for one name or one group. It contacts no one, though a signer by name may fetch its update. */
  async encrypt(plaintext: Data, given: EncryptOptions): Promise<Bytes> {
    const options = takeOptions(given, [...ADDRESSING, "showPeriod", "signer", "pad"]);
    const bytes = toBytes(plaintext, "the plaintext");
    checkSigner(options);
    oneRecipient(options);
    const signer = options.signer instanceof NameSigner ? await this.#prover(options.signer, {}) : options.signer;
    return makeMessage(bytes, chooseAddress(this.#lineage, clockSeconds(), options), { ...options, signer });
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
   * Throws `UnconfirmedError` if the relay's answer is lost three times. An aborted call may have sent it too.
   */
  async send(relay: string | URL, plaintext: Data, given: SendOptions): Promise<string> {
    const { token, member, memberOf, ...options } = takeOptions(given, [...ADDRESSING, "signer", ...POSTING]);
    if (token !== undefined && typeof token !== "function") checkToken(token);
    const membership = memberIn({ signer: options.signer, member, memberOf });
    const { following, posting } = this.#server(relay);
    const prepared = await this.#prepare(relay, plaintext, options, membership);
    await posting.post(prepared, { ...membership, token, ...this.#occasion(following.lastLook, options.signal) });
    return prepared.id;
  }

  /** The first half of `send`: follows the links, and makes the message. Store it, and `post` it within a day. */
  async prepare(relay: string | URL, plaintext: Data, given: PrepareOptions): Promise<PreparedMessage> {
    const options = takeOptions(given, [...ADDRESSING, "signer", "signal"]);
    return this.#prepare(relay, plaintext, options, memberIn({ signer: options.signer }));
  }

  async #prepare(
    relay: string | URL,
    plaintext: Data,
    options: PrepareOptions,
    { member }: MemberOptions,
  ): Promise<PreparedMessage> {
    const bytes = toBytes(plaintext, "the plaintext");
    checkSigner(options);
    const server = this.#server(relay);
    let look = await this.#follow(server, options.signal);
    let signer;
    if (options.signer instanceof NameSigner) {
      signer = await this.#prover(options.signer, this.#occasion(look, options.signal));
      look = await this.#follow(server, options.signal); // It may have waited for its update.
    } else {
      signer = options.signer;
    }
    const now = clockSeconds();
    const address = chooseAddress(this.#lineage, trueTime(look, this.#lineage, now, this.#warn), options);
    const { parameters, recipient, period } = address;
    if (parameters.schedule.start(period) > now + limits.DATED_AHEAD) {
      throw new InputError("mail can be dated at most 366 days ahead; for longer, encrypt a file");
    }
    // Receivers take the period from the record's time, so any other than the current one is shown.
    const showPeriod = period !== parameters.schedule.periodAt(now);
    const message = makeMessage(bytes, address, { showPeriod, signer, pad: true });
    const milliseconds = Math.round(1000 * (member ? parameters.schedule.coarse(now) : now));
    return new PreparedMessage(parameters.fingerprint, parameters.mailbox(recipient), milliseconds, message);
  }

  /**
   * The second half of `send`, for a prepared message or its bytes. However often it is posted, it has one id.
   * Throws `InputError` if its generation has been found stolen meanwhile, or it is over a day old.
   */
  async post(
    relay: string | URL,
    message: PreparedMessage | Uint8Array | ArrayBuffer,
    given: PostOptions = {},
  ): Promise<string> {
    const options = takeOptions(given, POSTING);
    const membership = memberIn(options);
    const prepared = PreparedMessage.fromBytes(message instanceof PreparedMessage ? message.toBytes() : message);
    const server = this.#server(relay);
    const look = await this.#follow(server, options.signal);
    checkCanBePosted(this.#lineage, clockSeconds(), prepared);
    await server.posting.post(prepared, {
      ...membership,
      token: options.token,
      ...this.#occasion(look, options.signal),
    });
    return prepared.id;
  }

  /**
   * Follows the links that a relay or a site offers. `send` does that by itself.
   * Throws `UnavailableError` if it cannot be told that there is no later link.
   */
  async refresh(bus: string | URL): Promise<void> {
    const look = await this.#server(bus).following.look({ mayBeASite: true });
    this.#learn(look);
    if (!this.#lineage.alarm) checkIsRecent(look, this.#lineage, clockSeconds());
  }

  /** Settles an alarm, by naming the generation that the right link leads to. */
  trust(fingerprint: string): void {
    const offered = [...this.#servers.values()].flatMap(({ following }) => following.lastLook?.records ?? []);
    this.#lineage = this.#lineage.trusting(fingerprint, offered, this.#warn);
    this.#learnt = new WeakSet();
  }

  #server(address: string | URL): Server {
    const known = this.#servers.get(String(address));
    if (known) return known;
    const { authorityId, schedule } = this.#lineage.base;
    const http = new HttpClient(address);
    const following = new Following(new Site(http, authorityId), schedule);
    const server = { following, posting: new Posting(http, authorityId) };
    this.#servers.set(String(address), server);
    return server;
  }

  #occasion(look: Look | undefined, signal: AbortSignal | undefined): Occasion {
    return { begun: look && latestBegun(look.head, this.#lineage), signal };
  }

  async #prover(signer: NameSigner, occasion: Occasion): Promise<Prover> {
    const prover = await signer.prover(occasion);
    checkProver(this.#lineage, prover);
    return prover;
  }

  /** Throws unless it is known which generations may be sent to. */
  async #follow({ following }: Server, signal: AbortSignal | undefined): Promise<Look> {
    const look = await following.recentLook(signal);
    this.#learn(look);
    if (this.#lineage.alarm) throw new AlarmError(this.#lineage.alarm);
    checkIsRecent(look, this.#lineage, clockSeconds());
    return look;
  }

  /** It adds to the lineage as that is now, so no link is lost that another call has learnt meanwhile. */
  #learn({ records }: Look): void {
    if (this.#learnt.has(records)) return;
    this.#lineage = this.#lineage.extended(records, this.#warn);
    this.#learnt.add(records);
    for (const warning of this.#lineage.overruled(records)) this.#warn(warning);
  }
}

function makeMessage(
  plaintext: Uint8Array,
  address: Address,
  wrapping: Wrapping & { signer?: SigningKey | Prover },
): Bytes {
  const { parameters, recipient, period } = address;
  const kem = Kem.of(parameters);
  const encapsulated = kem.encapsulate(kem.target(identityOf(recipient), period), randomBytes(SIGMA_SIZE));
  return encodeMessage(encapsulated, address, plaintext, wrapping);
}
