"""The bounds on everything that is read from outside. `docs/reference.md` lists them."""

KIB = 1024
MIB = 1024 * KIB

CAPACITY = 2**32
PARTITIONS = 1024
MAILBOXES = 1023
GENERATIONS = 256
ROTATION_NOTICE = 366 * 86400
PERIOD_LENGTH = 366 * 86400
LAST_SECOND = 253402300799  # The end of the year 9999.

NAME_LENGTH = 256
GROUPS = 16
LABEL_LENGTH = 64
DEVICES = 64
TICKETS_FOR_A_NAME = 64
TICKET_LIFETIME = 10 * 366 * 86400
ARRAY_LENGTH = 4096

PARAMETERS_SIZE = 8 * KIB
KEY_FILE_SIZE = 512 * KIB
CHUNK_NODES = 32
CHUNK_SIZE = 32 * KIB
SERIES_PERIODS = 64
SERIES_SIZE = 4 * MIB
COMMAND_SIZE = 32 * KIB
COMMAND_LIFETIME = 86400
BUS_RECORD_SIZE = 1_000_000
BATCH_SIZE = 16 * MIB
BATCH_RECORDS = 100_000

PLAINTEXT_SIZE = 16 * MIB
MESSAGE_SIZE = PLAINTEXT_SIZE + 9 * KIB
STANZAS = 256
HEADER_SIZE = 256 * KIB
HEADER_WORDS = 8192

CLAIMS = 4
PROOF_SIZE = 8 * KIB
TOKEN_LENGTH = 16 * KIB
AUDIENCE_LENGTH = 256
NOTICE_AGE = 30 * 86400
"""For how long after its period a notice can matter, and so the longest `--max-age` of a gate."""

SECRET_SIZE = 256 * KIB
SECRET_PARTS = 8
SECRET_VALUES = 3
"""In one record: the current value, and those that are pending."""
SECRETS_OF_A_PUBLISHER = 200_000
SECRET_RENEWAL = 7 * 86400
"""The longest that a publisher's daemon leaves a secret without publishing it again."""

NAME_LIST_SIZE = 256 * MIB
NAME_LIST_ROWS = 2_000_000
NAME_LIST_LINE = 64 * KIB

HELD_MESSAGES = 10_000
HELD_BYTES = 64 * MIB
DATED_AHEAD = 366 * 86400

SOCKET_CLIENTS = 16
HTTP_CONNECTIONS = 20_000
HTTP_LINE = 4 * KIB
HTTP_HEADER = 32 * KIB
HTTP_HEADERS = 64 * KIB
HTTP_WAIT = 60
UNNOTICED_THEFT = 30 * 86400
"""For how long the cure takes it that a thief may have been at work, where the operator does not say."""
HTTP_LEAST_UPLOAD_RATE = 2000
HTTP_LEAST_DOWNLOAD_RATE = 250
"""Bytes a second. A link may be slow, but a peer that only trickles must not hold the other end for ever."""
POSTED_LATE = 86400
"""For how long a prepared message may be posted. Keys that are revoked meanwhile still open it."""
