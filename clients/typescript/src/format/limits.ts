/** The bounds on everything that is read from outside. They are those of `docs/reference.md`. */

export const KIB = 1024;
export const MIB = 1024 * KIB;

export const CAPACITY = 2 ** 32;
export const PARTITIONS = 1024;
export const MAILBOXES = 1023;
/** That one request can wait on. */
export const MAILBOXES_AT_ONCE = 16;
export const GENERATIONS = 256;
export const PERIOD_LENGTH = 366 * 86400;
/** The end of the year 9999. */
export const LAST_SECOND = 253402300799;

export const NAME_LENGTH = 256;
export const LABEL_LENGTH = 64;
export const GROUPS = 16;
export const ARRAY_LENGTH = 4096;

export const TEXT_FILE_SIZE = 4 * MIB;
export const PARAMETERS_SIZE = 8 * KIB;
export const KEY_SIZE = 512 * KIB;
export const RECORD_SIZE = 32 * KIB;
export const CHUNK_NODES = 32;
export const BUS_RECORD_SIZE = 1_000_000;
export const HEAD_SIZE = MIB;
export const MAIL_PAGE_SIZE = 2 * MIB;

export const PLAINTEXT_SIZE = 16 * MIB;
export const MESSAGE_SIZE = PLAINTEXT_SIZE + 9 * KIB;
export const STANZAS = 256;

export const CLAIMS = 4;
export const PROOF_SIZE = 8 * KIB;
export const TOKEN_LENGTH = 16 * KIB;
export const AUDIENCE_LENGTH = 256;

export const HELD_MESSAGES = 10_000;
export const HELD_BYTES = 64 * MIB;
export const DELIVERED_IDS = 100_000;
export const SET_ASIDE = 10_000;
/** For each mailbox. */
export const KEPT_MARKS = 10_000;
export const DATED_AHEAD = 366 * 86400;
/** Seconds after its making within which a message can be posted. */
export const POSTED_WITHIN = 86400;
