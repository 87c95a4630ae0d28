"""Every limit of the service. docs/reference/routes.md states them."""

MIB = 1 << 20

JSON_BYTES = 8 * MIB
NPY_BYTES = 32 * MIB  # and a packed body
LINE_BYTES = 2 * MIB  # the longest series of one channel, at full precision
DEPTH = 4  # an object, its rows, their channels, and the values of each
FIELDS = 32
VALUES = 1_000_000  # in one JSON text, sent or returned, over all channels
ROWS = 100_000
STREAM_ROWS = 1_000_000  # their ids are held until the reply
RECORDINGS = 10_000  # in one request
TEXT = 256  # characters in a label or a name

QUERIES = 1_000
K = 10_000
HITS = 100_000
REPLY_TEXT = 1_000_000  # characters in the labels or names of a reply
CANDIDATES = 4_000_000  # windows held while overlapping matches are weeded out

WATCHES = 32
PATTERNS = 1_000
MATCHES = 2_000  # about so many in one line of a watch

HEAD_SIZE = 65_536  # bytes in a request's URL and headers
CONNECTIONS = 1_024
IN_PROGRESS = 64  # each of searches, streams, maintenance and other requests
HELD_BYTES = 256 * MIB

STALL_SECONDS = 60  # in the middle of a body
IDLE_SECONDS = 60  # between requests
HEARTBEAT_SECONDS = 15  # between the lines of a quiet watch
POLL_SECONDS = 4  # after which a watch gives up its thread, at the end of a step
STREAM_GRACE_SECONDS = 2
STOP_SECONDS = 30
