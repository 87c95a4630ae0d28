"""How a text column, such as the labels, is stored.

The text itself is only in a log. Each record has a heap that holds each of its distinct texts
once, after a 2-byte size. A run has an entry of three int64 per row: the location of the text,
and then the two halves of the text's hash. The entry of a row with no text is all zeros.
"""

import numpy as np
from xxhash import xxh3_128_digest

from ..columns import Texts
from ..kernels.layout import Array, location

# These are the places of the parts of an entry.
LOCATION = 0
FIRST_HASH_WORD = 1
HASH = slice(FIRST_HASH_WORD, None)

_NO_HASH = bytes(16)


def add_to_heap(texts: Texts, heap: bytearray) -> Array:
    """Append each distinct text to a record's heap. Return each row's offset in it, or -1."""
    offsets: dict[bytes | None, int] = {None: -1}
    for text in dict.fromkeys(texts):
        if text is not None:
            offsets[text] = len(heap)
            heap += len(text).to_bytes(2, "little") + text
    return np.array([offsets[text] for text in texts], np.int64)


def text_at(log: memoryview, offset: int) -> bytes:
    """Return the text whose size is stored at `offset`, without checking it."""
    start = offset + 2
    return bytes(log[start : start + int.from_bytes(log[offset:start], "little")])


def texts_at(log: Array, offsets: Array) -> list[bytes | None]:
    """Return the text at each offset without checking it. The offset 0 gives None."""
    view = log.data
    listed = offsets.tolist()
    known = {offset: text_at(view, offset) if offset else None for offset in set(listed)}
    return [known[offset] for offset in listed]


def hashes(texts: Texts) -> Array:
    """Return the two int64 by which a run identifies each text. Both are 0 for None."""
    known = {text: _NO_HASH if text is None else xxh3_128_digest(text) for text in set(texts)}
    return np.frombuffer(b"".join([known[text] for text in texts]), np.int64).reshape(-1, 2)


def empty_entries(rows: int) -> Array:
    """Return a run's entries for rows that have no text."""
    return np.zeros((rows, 3), np.int64)


def entries(texts: Texts, offsets: Array, store: int) -> Array:
    """Return a run's entries for texts that lie at `offsets` in the store numbered `store`."""
    column = empty_entries(len(offsets))
    locations = location(store, offsets)
    # The offset 0 means no text. Its location must be 0, and in store 0 it already is.
    column[:, LOCATION] = np.where(offsets, locations, 0) if store else locations
    column[:, HASH] = hashes(texts)
    return column
