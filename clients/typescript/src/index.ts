export { openStore } from "#store";
export {
  AlarmError,
  ClockError,
  InputError,
  KeytideError,
  NoKeyError,
  RefusedError,
  RevokedError,
  SignerError,
  StateError,
  UnavailableError,
  UnconfirmedError,
  VersionError,
} from "./errors.js";
export type { AgeIdentity, AgeRecipient, AgeStanza } from "./format/age/stanza.js";
export type { Bytes, Data } from "./format/codec/bytes.js";
export type { Opened } from "./format/mail/message.js";
export { canonicalName, type Recipient } from "./format/names/names.js";
export type { Moment, Run } from "./format/periods.js";
export { PreparedMessage } from "./format/mail/prepared.js";
export { SigningKey } from "./format/codec/signing.js";
export type { PostOptions, Token } from "./http/posting.js";
export { Sender, type EncryptOptions, type PrepareOptions, type SendOptions } from "./sender/sender.js";
export { MemoryStore } from "./store/memory-store.js";
export type { Changes, Store, Unlock } from "./store/store.js";
export type { Status } from "./subscriber/home/status.js";
export {
  Subscriber,
  type DecryptOptions,
  type ReceiveOptions,
  type SubscriberOptions,
} from "./subscriber/subscriber.js";
