/** Every error that Keytide throws on purpose. The text names the cause and, where there is one, the cure. */

import type { PreparedMessage } from "./format/mail/prepared.js";

export class KeytideError extends Error {
  override name = "KeytideError";
}

/** A file, record, name or option is not acceptable. */
export class InputError extends KeytideError {
  override name = "InputError";
}

/** Written by a newer Keytide. */
export class VersionError extends InputError {
  override name = "VersionError";
}

/** A ticket is damaged, is of another authority, or has been refused by its own. No key was issued. */
export class TicketError extends InputError {
  override name = "TicketError";

  constructor(
    /** `damaged`, `foreign`, or the authority's word, such as `ticket-used`. */
    readonly reason: string,
    message: string,
  ) {
    super(message);
  }
}

/** The subscriber's state is absent, damaged, in use or cannot be written. That says nothing about a ciphertext. */
export class StateError extends KeytideError {
  override name = "StateError";
}

/** A message opened, but is not signed by a required signer. */
export class SignerError extends KeytideError {
  override name = "SignerError";
}

/** A proof is false, late or of no listed author, or a token is refused. */
export class ProofError extends SignerError {
  override name = "ProofError";
}

/** The relay will not take this sender's messages. */
export class RefusedError extends KeytideError {
  override name = "RefusedError";
}

/** This machine's clock is provably wrong. */
export class ClockError extends KeytideError {
  override name = "ClockError";
}

/** Two links lead from one generation. Nothing is sent until the user trusts one. */
export class AlarmError extends KeytideError {
  override name = "AlarmError";
}

/** The relay or the site cannot be reached, or answers with nonsense. Trying again may work. */
export class UnavailableError extends KeytideError {
  override name = "UnavailableError";
}

/** The bus may have the message, and it may not. Sending its text anew could deliver it twice, under two ids. */
export class UnconfirmedError extends UnavailableError {
  override name = "UnconfirmedError";
  readonly #prepared: PreparedMessage;

  constructor(reason: string, prepared: PreparedMessage) {
    super(`message ${prepared.id} may or may not have arrived: ${reason}; pass this error's \`prepared\` to \`post\``);
    this.#prepared = prepared;
  }

  /** For `Sender.post`, which sends the same bytes again. */
  get prepared(): PreparedMessage {
    return this.#prepared;
  }
}

/** No held key opens it. */
export class NoKeyError extends KeytideError {
  override name = "NoKeyError";
}

/** A signed chunk or a farewell has proved that this key is revoked. From `receive`, all its mail has come. */
export class RevokedError extends KeytideError {
  override name = "RevokedError";
}

/** Is told of all that is passed over, dropped or tried again. */
export type Warn = (text: string) => void;

export function explain(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return error.cause instanceof Error && error.cause.message ? error.cause.message : error.message;
}

/** For readers that go on past junk: the complaint about input becomes a value. Any other error is still thrown. */
export function attempt<T>(read: () => T): T | InputError {
  try {
    return read();
  } catch (error) {
    if (error instanceof InputError) return error;
    throw error;
  }
}

/** Text from outside, cut short and with nothing in it that could drive a terminal. */
export function printable(text: string, most = 300): string {
  const shown = text.slice(0, most).replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (char) => `<${codePointName(char)}>`);
  return text.length > most ? `${shown}…` : shown;
}

export function quoted(text: string): string {
  return `"${printable(text, 80)}"`;
}

export function codePointName(char: string): string {
  return `U+${(char.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, "0")}`;
}
