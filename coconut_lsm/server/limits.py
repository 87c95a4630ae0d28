"""Every limit of the service. docs/reference/routes.md states them."""

MIB = 1 << 20

# Bodies.
JSON_BYTES = 8 * MIB
NPY_BYTES = 32 * MIB  # This also limits a packed body.
LINE_BYTES = 2 * MIB  # This fits the longest series of one channel, at full precision.
DEPTH = 4  # JSON may nest an object, its rows, their channels, and the values of each.
FIELDS = 32
VALUES = 1_000_000  # The values in one JSON text, sent or returned, over all channels.
ROWS = 100_000
STREAM_ROWS = 1_000_000  # The ids of a stream's rows are held in memory until the reply.
RECORDINGS = 10_000  # The recordings in one request.
TEXT = 256  # The characters in a label or a name.

# Searches.
QUERIES = 1_000
K = 10_000  # The hits per query.
HITS = 100_000  # The hits in a whole reply.
REPLY_TEXT = 1_000_000  # The characters in all the labels or names of a reply.
CANDIDATES = 4_000_000  # The windows held in memory while overlapping matches are dropped.

# Watches.
WATCHES = 32
PATTERNS = 1_000
MATCHES = 2_000  # The approximate number of matches in one line of a watch.

# Load.
HEAD_SIZE = 65_536  # The bytes in a request's URL and headers.
CONNECTIONS = 1_024
IN_PROGRESS = 64  # Searches, streams, maintenance and other requests may each have this many.
HELD_BYTES = 256 * MIB  # The bodies of all requests in progress.

# Times.
STALL_SECONDS = 60  # The longest silence in the middle of a body.
IDLE_SECONDS = 60  # The longest silence between requests.
HEARTBEAT_SECONDS = 15  # The longest time between the lines of a quiet watch.
POLL_SECONDS = 4  # After this long, a watch gives up its thread at the end of the current step.
STREAM_GRACE_SECONDS = 2  # The time that streams get to finish when the service stops.
STOP_SECONDS = 30  # The time that other requests get to finish.
