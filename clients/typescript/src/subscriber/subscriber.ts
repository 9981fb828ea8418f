/** The subscriber's API. */

import { openStore } from "#store";
import { attempt, explain, InputError, NoKeyError, SignerError, StateError, type Warn } from "../errors.js";
import { decryptAgeFile, type Identity } from "../format/age/files.js";
import { FILE_KEY_SIZE, isAgeFile, type AgeIdentity, type AgeStanza } from "../format/age/stanza.js";
import type { Bytes, Data } from "../format/codec/bytes.js";
import { readTicket } from "../format/commands/ticket.js";
import { openKeyFile, type KeyFile } from "../format/key-file.js";
import { decodeMessage, type Message, type Opened, type Unjudged } from "../format/mail/message.js";
import { canonicalGroups } from "../format/names/names.js";
import { clockSeconds, parseDuration, toSeconds, type Moment } from "../format/periods.js";
import { HttpClient, isHttpAddress } from "../http/client.js";
import { RelayMail } from "../http/mail.js";
import { Site } from "../http/site.js";
import { takeOptions } from "../options.js";
import { loadCurve } from "../scheme/curve.js";
import { Kem } from "../scheme/kem.js";
import type { Store } from "../store/store.js";
import { abortedWith } from "../waiting.js";
import { warnOnConsole, withoutRepeats, type Reporting } from "../warnings.js";
import { likeliestFirst, messagesIn, withoutArmor } from "./ciphertext.js";
import { Home, type HomeSettings } from "./home/home.js";
import { checkMessage, Keyring } from "./home/keyring.js";
import { placeOf } from "./home/place.js";
import { Sifter } from "./home/sifter.js";
import { readStatus, whyNothingOpens, type Status } from "./home/status.js";
import { join, type Joining } from "./joining/join.js";
import { withAuthor } from "./mail/authorship.js";
import { Filter, REQUIRING, type Requiring } from "./mail/filter.js";
import { forgetErased } from "./mail/forgetting.js";
import type { InboxParts } from "./mail/inbox.js";
import { afterAbortedLoops } from "./mail/loops.js";
import { MailReader } from "./mail/mail-reader.js";
import { receive } from "./mail/receiving.js";
import { watch, type Revocation, type WatchOptions } from "./notices/watching.js";
import { Fetching } from "./signing/fetching.js";
import { Signer } from "./signing/signer.js";
import { Follower } from "./updates/follower.js";
import { proveUnsummed } from "./updates/mending.js";
import { Rotations } from "./updates/rotations.js";

const OPTIONS = ["bus", "identity", "keep", "forgetErased", "onWarning"] as const;
/** So many of the likeliest are tried without sifting. Most searches end there, with keys that are ready. */
const NEAR_PERIODS = 2;

export interface SubscriberOptions extends Reporting {
  /** The address of a relay or a site. It is remembered, in place of the bus that the key file names. */
  readonly bus?: string | URL;
  /** A file under Node, the name of a database in a browser, or a store. By default each holder has its own. */
  readonly state?: string | Store;
  /** The age key that the key file and its handovers are wrapped to. It is never stored. `join` makes its own. */
  readonly identity?: Identity;
  /** Periods that are older than this, in seconds or as `90d`, are dropped and not fetched. By default all are kept. */
  readonly keep?: number | string;
  /** Destroys the keys of a generation once the authority has erased it, and no unread mail needs them. */
  readonly forgetErased?: boolean;
  /** As for `trust`, where it is the key file's link that raises the alarm. */
  readonly trust?: string;
}

export interface JoinOptions extends SubscriberOptions, Joining {}

export interface DecryptOptions extends Requiring {
  /** A hint of when the message is for, which shortens the search. */
  readonly at?: Moment;
}

export interface ReceiveOptions extends Requiring {
  /** Stops at the end of the mail that there is, and at the first fault. */
  readonly once?: boolean;
  /** Ends the loop, without an error. */
  readonly signal?: AbortSignal;
}

export interface SignerOptions {
  /** Those of the key's groups that each proof claims. */
  readonly groups?: string | readonly string[];
  /** Leaves the name out, so that a proof shows nothing of which member made it. */
  readonly anonymous?: boolean;
}

export class Subscriber {
  readonly #home: Home;
  readonly #keyring = new Keyring();
  readonly #rotations: Rotations;
  readonly #http: HttpClient;
  readonly #follower: Follower;
  readonly #reader: MailReader;
  readonly #events: RelayMail;
  readonly #warn: Warn;
  readonly #closing = new AbortController();
  readonly #ownsStore: boolean;
  #syncFault: string | undefined;

  private constructor(home: Home, options: SubscriberOptions, warn: Warn) {
    const { parameters } = home.holdings.current.key;
    if (!isHttpAddress(home.bus)) {
      throw new InputError("the key names a bus that is no relay or site; pass the address of one as `bus`");
    }
    const http = new HttpClient(home.bus);
    this.#http = http;
    Kem.of(parameters);
    this.#home = home;
    this.#warn = warn;
    this.#ownsStore = typeof options.state !== "object";
    this.#rotations = new Rotations(home, options.identity, warn);
    this.#follower = new Follower(new Site(http, parameters.authorityId), home, this.#keyring, this.#rotations, warn);
    this.#reader = new MailReader(new RelayMail(http, parameters.authorityId));
    this.#events = new RelayMail(http, parameters.authorityId, "events");
  }

  /** From the contents of a key file. It goes on from the holder's state, if there is one, and contacts no one. */
  static async create(key: Data, given: SubscriberOptions = {}): Promise<Subscriber> {
    const options = takeOptions(given, [...OPTIONS, "state", "trust"]);
    const warn = withoutRepeats(options.onWarning ?? warnOnConsole);
    const keyFile = await openKeyFile(key, options.identity, warn);
    const { name, parameters } = keyFile.keys[0];
    return Subscriber.#start(options.state ?? placeOf(parameters.authorityId, name), keyFile, options, warn);
  }

  /**
   * Gets a key from the authority, for a ticket or any text that holds one, such as a link.
   *
   * It can be cut off at any point: called again with the same ticket and state, it gets the same key, or finds that
   * it has it. Throws `TicketError` for a ticket that is damaged, foreign or refused, and `UnavailableError` if no
   * answer comes in time.
   */
  static async join(ticket: Data, given: JoinOptions = {}): Promise<Subscriber> {
    const options = takeOptions(given, [...OPTIONS, "state", "trust", "name", "device", "timeout", "signal"]);
    const warn = withoutRepeats(options.onWarning ?? warnOnConsole);
    const state = await join(readTicket(ticket), options, homeSettings(options, warn));
    return Subscriber.#start(state, undefined, options, warn);
  }

  /** From a state that holds the key already. */
  static async open(
    state: string | Store,
    given: Omit<SubscriberOptions, "state" | "trust"> = {},
  ): Promise<Subscriber> {
    const options = takeOptions(given, OPTIONS);
    return Subscriber.#start(
      state,
      undefined,
      { ...options, state },
      withoutRepeats(options.onWarning ?? warnOnConsole),
    );
  }

  static async #start(
    state: string | Store,
    keyFile: KeyFile | undefined,
    options: SubscriberOptions,
    warn: Warn,
  ): Promise<Subscriber> {
    const settings = homeSettings(options, warn);
    if (options.bus !== undefined) new HttpClient(options.bus); // A bad address is refused before it is remembered.
    await loadCurve();
    const store = typeof state === "string" ? await openStore(state) : state;
    try {
      const home = await Home.load(store, settings);
      if (keyFile) await home.install(keyFile, options.trust);
      if (options.bus !== undefined) await home.useBus(String(options.bus).trim());
      return new Subscriber(home, options, warn);
    } catch (error) {
      if (store !== state) store.close();
      throw error;
    }
  }

  /** It contacts no one. */
  status(): Status {
    const faults = { ...this.#rotations.findings, syncFault: this.#syncFault, missedMail: this.#home.missedMail };
    return readStatus(this.#home.holdings, clockSeconds(), faults);
  }

  /** Fetches the links, handovers and updates that the bus offers. */
  async sync(): Promise<Status> {
    const { signal } = this.#closing;
    await this.#sync(signal);
    await this.#forgetErased(signal);
    return this.status();
  }

  /** Settles an alarm, by naming the generation that the right link leads to. */
  async trust(fingerprint: string): Promise<void> {
    try {
      await this.#rotations.trust(fingerprint);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      await this.#follower.learnLinks(this.#closing.signal); // The link may not have been seen yet.
      await this.#rotations.trust(fingerprint);
    }
  }

  /** The plaintext of a message or an age file, as bytes or as text. Throws `NoKeyError` if no held key opens it. */
  async decrypt(ciphertext: Data, given: DecryptOptions = {}): Promise<Bytes> {
    const options = takeOptions(given, ["at", ...REQUIRING]);
    const data = withoutArmor(ciphertext);
    if (!isAgeFile(data)) return (await this.openMessage(data, options)).plaintext;
    if (!new Filter(options).takesAnything) {
      throw new SignerError(
        "it is an age file, which carries no signature; have it made with `encrypt --sign` or `--home`",
      );
    }
    return decryptAgeFile(data, [{ unwrapFileKey: (stanzas) => this.#unwrap(stanzas, options.at) }], "the file");
  }

  /** Like `decrypt` for a message, with its recipient, period, signer, author and id. */
  async openMessage(message: Data, given: DecryptOptions = {}): Promise<Opened> {
    const options = takeOptions(given, ["at", ...REQUIRING]);
    const filter = new Filter(options);
    const data = withoutArmor(message);
    if (isAgeFile(data)) throw new InputError("it is an age file and not a message; pass it to `decrypt`");
    const unjudged = await this.#open([decodeMessage(data)], options.at);
    const opened = withAuthor(unjudged, this.#home.holdings, { maxAge: filter.maxAge });
    const complaint = filter.complaint(opened);
    if (complaint) throw complaint;
    return opened;
  }

  /** For `Decrypter.addIdentity` of the `age-encryption` package. Where no key fits, it leaves the file to the next. */
  ageIdentity(given: Pick<DecryptOptions, "at"> = {}): AgeIdentity {
    const options = takeOptions(given, ["at"]);
    return {
      unwrapFileKey: (stanzas) =>
        this.#unwrap(stanzas, options.at).catch((error: unknown) => {
          if (error instanceof NoKeyError) return null;
          throw error;
        }),
    };
  }

  /**
   * The holder's messages from a relay, each at least once: one counts as delivered when the loop asks for the next.
   * It fetches updates itself. Once no more mail can come it throws `RevokedError`, or `UnavailableError` for a key
   * that a rotation has left behind.
   */
  receive(options: ReceiveOptions = {}): AsyncGenerator<Opened, void> {
    // A generator would not look at its options until it is first asked for a message.
    return this.#receive(attempt(() => takeOptions(options, ["once", ...REQUIRING, "signal"])));
  }

  async *#receive(options: ReceiveOptions | InputError): AsyncGenerator<Opened, void> {
    if (options instanceof InputError) throw options;
    this.#closing.signal.throwIfAborted();
    const filter = new Filter(options);
    const { signal, release } = abortedWith(this.#closing.signal, options.signal);
    const parts = {
      ...this.#inboxParts(filter, signal),
      rotations: this.#rotations,
      sync: () => this.#sync(signal),
      forgetErased: () => this.#forgetErased(signal),
    };
    const { authority, name } = this.status();
    try {
      yield* afterAbortedLoops({ holder: `${authority} ${name}`, signal, loop: receive(parts, options.once ?? false) });
    } finally {
      release();
    }
  }

  /** Signs as this key's name, as a member of some of its groups, or both. Keep it. */
  signer(given: SignerOptions = {}): Signer {
    const { groups = [], anonymous = false } = takeOptions(given, ["groups", "anonymous"]);
    const parts = {
      home: this.#home,
      keyring: this.#keyring,
      rotations: this.#rotations,
      fetching: new Fetching((signal) => this.#sync(signal)),
      relay: this.#http,
      closing: this.#closing.signal,
      warn: this.#warn,
    };
    const { name } = this.#home.holdings.current.key;
    return new Signer(parts, { name: anonymous ? undefined : name, groups: canonicalGroups(groups) });
  }

  /**
   * The names that the authority revokes, from a relay, for a key in the group `keytide:gates`. It fetches updates
   * itself, and throws `RevokedError` once this key is revoked.
   */
  watch(options: WatchOptions = {}): AsyncGenerator<Revocation, void> {
    return this.#watch(attempt(() => takeOptions(options, ["history", "follow", "signal"])));
  }

  async *#watch(options: WatchOptions | InputError): AsyncGenerator<Revocation, void> {
    if (options instanceof InputError) throw options;
    this.#closing.signal.throwIfAborted();
    const { signal, release } = abortedWith(this.#closing.signal, options.signal);
    const parts = { home: this.#home, keyring: this.#keyring, rotations: this.#rotations, events: this.#events };
    try {
      yield* watch({ ...parts, sync: () => this.#sync(signal), signal, warn: this.#warn }, options);
    } finally {
      release();
    }
  }

  /** Ends `receive` and `watch`, and frees the period keys. A store that was passed in stays open. */
  close(): void {
    this.#closing.abort(new StateError("the subscriber is closed"));
    this.#keyring.forget();
    if (this.#ownsStore) this.#home.store.close();
  }

  #inboxParts(filter: Filter, signal: AbortSignal): InboxParts {
    return { home: this.#home, keyring: this.#keyring, reader: this.#reader, filter, signal, warn: this.#warn };
  }

  #forgetErased(signal: AbortSignal): Promise<void> {
    return forgetErased(this.#inboxParts(new Filter({}), signal), this.#follower.hasAllUpdates);
  }

  async #sync(signal: AbortSignal): Promise<void> {
    try {
      await this.#follower.sync(signal);
      this.#syncFault = undefined;
    } catch (error) {
      if (!signal.aborted) this.#syncFault = explain(error);
      throw error;
    }
    const { rotationFault } = this.status();
    if (rotationFault !== undefined) this.#warn(`mail may not arrive: ${rotationFault}`);
  }

  async #unwrap(stanzas: readonly AgeStanza[], at: Moment | undefined): Promise<Uint8Array> {
    const { plaintext, signer, unchecked } = await this.#open(messagesIn(stanzas), at);
    // A signature on a file key would vouch for nothing: any recipient could put other contents under it.
    if (plaintext.length !== FILE_KEY_SIZE || signer !== undefined || unchecked) {
      throw new InputError("the file's Keytide stanza does not hold a plain file key");
    }
    return plaintext;
  }

  async #open(messages: readonly Message[], at: Moment | undefined): Promise<Unjudged> {
    const { holdings } = this.#home;
    const { signal } = this.#closing;
    const checked = messages.flatMap((message) => checkMessage(message, holdings) ?? []);
    const periods = likeliestFirst(holdings, messages, toSeconds(at ?? "now", clockSeconds()));
    const unsifted = new Set([...periods.slice(0, NEAR_PERIODS), ...messages.map(({ shownPeriod }) => shownPeriod)]);
    const ofHidden = new Sifter(checked.filter(({ message }) => message.shownPeriod === undefined));
    for (const period of periods) {
      await proveUnsummed(this.#home, this.#keyring, period);
      const sifter = unsifted.has(period) ? undefined : ofHidden;
      const opened = await this.#keyring.tryPeriod(this.#home.holdings, checked, period, { sifter, signal });
      if (opened) return opened;
    }
    throw new NoKeyError(whyNothingOpens(this.#home.holdings, this.status(), messages));
  }
}

function keptSeconds(keep: number | string | undefined): number {
  const seconds = typeof keep === "string" ? parseDuration(keep) : (keep ?? Infinity);
  if (!(seconds >= 1)) throw new InputError("`keep` must be at least 1s; for no limit, leave it out");
  return seconds;
}

function homeSettings({ keep, forgetErased = false }: SubscriberOptions, warn: Warn): HomeSettings {
  return { keep: keptSeconds(keep), forgetErased, warn };
}
