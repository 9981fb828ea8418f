export { openStore, removeStore } from "#store";
export {
  AlarmError,
  ClockError,
  InputError,
  KeytideError,
  NoKeyError,
  ProofError,
  RefusedError,
  RevokedError,
  SignerError,
  StateError,
  TicketError,
  UnavailableError,
  UnconfirmedError,
  VersionError,
} from "./errors.js";
export type { AgeIdentity, AgeRecipient, AgeStanza } from "./format/age/stanza.js";
export type { Bytes, Data } from "./format/codec/bytes.js";
export { describeTicket, type TicketFacts } from "./format/commands/ticket.js";
export type { Opened } from "./format/mail/message.js";
export { canonicalName, type Recipient } from "./format/names/names.js";
export type { Moment, Run } from "./format/periods.js";
export { PreparedMessage } from "./format/mail/prepared.js";
export type { NameSigner } from "./format/proofs/name-signer.js";
export type { Author } from "./format/proofs/proof.js";
export { SigningKey } from "./format/codec/signing.js";
export type { PostOptions, Token } from "./http/posting.js";
export { Checker, type CheckTokenOptions, type VerifyOptions } from "./proofs/checker.js";
export { Sender, type EncryptOptions, type PrepareOptions, type SendOptions } from "./sender/sender.js";
export { MemoryStore } from "./store/memory-store.js";
export type { Changes, Store, Unlock } from "./store/store.js";
export type { Status } from "./subscriber/home/status.js";
export type { Revocation, WatchOptions } from "./subscriber/notices/watching.js";
export type { Signer, SignOptions, TokenOptions } from "./subscriber/signing/signer.js";
export {
  Subscriber,
  type DecryptOptions,
  type JoinOptions,
  type ReceiveOptions,
  type SignerOptions,
  type SubscriberOptions,
} from "./subscriber/subscriber.js";
