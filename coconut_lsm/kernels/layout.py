"""The layout of the bytes that Python and the kernels share.

The headers in native/ declare the same constants, and must agree with this file.
docs/design/formats.md describes the files in which the bytes are stored.
"""

import math
import struct
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = dict[str, Array]

# The range of int64.
LOWEST = -(2**63)
HIGHEST = 2**63 - 1

BLOCK = 64  # This many rows share an envelope, and this many envelopes are stored together.
PAGE = 4096  # This many bytes of a run share a checksum.
OFFSET_BITS = 40  # The width of the offset in a location, and in the id of a sample or window.
OFFSET_MASK = (1 << OFFSET_BITS) - 1
_DTYPE_BITS = 4  # The width of the dtype code in a location.

# A tile is this many consecutive samples of one channel. It is in one of four states.
TILE = 256
VARIED = 0
GAP = 1  # Every sample is NaN.
FLAT = 2  # Every sample has the same value.
STILL_FLAT = 3  # The tile is flat, and has the same value as the flat tile before it.

# The dtypes in which values are stored. A dtype's code is its position here.
DTYPES = tuple(map(np.dtype, ("f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")))
DTYPE_CODES: dict[np.dtype[Any], int] = {dtype: code for code, dtype in enumerate(DTYPES)}
ITEM_SIZES = np.array([dtype.itemsize for dtype in DTYPES])

SKETCH_HEADER_BYTES = 16  # Each half of a sketch starts with four float32.

# The fitted stage. A slice stores a cell for each of 15 terms, and one for the rest. The rest is
# the norm of what the terms leave out.
SLICE_TERMS = 15
CELLS = 16  # A cell takes four bits.
MAX_SLICES = 8
MAX_FITTED_POINTS = 4096
UNBOUNDED = 15  # A row that has this as the cell of its rest always passes the stage.
# The details of a row end with three bytes: its scale, its rest and its error. The other bytes hold
# two terms each. The rest and the error are stored in these shares of a normalised row's norm.
DETAIL_HEADER_BYTES = 3
DETAIL_REST_UNIT = 1.07 / 255
DETAIL_ERROR_UNIT = 1 / 4096
UNBOUNDED_DETAIL = 255  # A row always passes if its scale or its error has this value.
BASIS_UNIT = 32767  # A fitted basis is multiplied by this, and stored as int16.
MAX_SKEW = 0.0004  # The eigenvalues of a stored basis's Gram matrix lie within this of 1.

# One hit of a search or a scan. `run` is a position in the request's sources, and `flat` tells
# whether the row or the query has a flat channel. A scan leaves `time`, `run` and `row` at zero.
HIT_DTYPE = np.dtype(
    [("distance", "f8"), *((name, "i8") for name in ("id", "time", "run", "row", "flat"))]
)
# One row that was read from a log. `label_at` is the offset of its label, or 0 if it has none.
# `checks` is the checksum of its values, and `widths` is their number.
LOGGED_ROW_DTYPE = np.dtype(
    [
        *((name, "i8") for name in ("ids", "times", "sequences", "locations", "label_at")),
        *((name, "u4") for name in ("checks", "widths")),
    ]
)
# The statistics of a search, in the order in which the kernels return them.
SEARCH_COUNTERS = (
    "leaves_visited",
    "passed_envelope",
    "passed_summary",
    "passed_sketch",
    "series_read",
)

RECORD_MAGIC = b"\xc0REC"
# The head of a log record holds the magic, the dtype code, the flags, the kind of time, the number
# of rows, their width, the number of tombstones, the bytes of label text, and a sequence number.
RECORD_HEAD = struct.Struct("<4sBBBxIIQQq")
HAS_SEQUENCES = 1
HAS_LABELS = 2
TOMBSTONE_BYTES = 24  # lsm/tombstones.py describes these bytes.


def grid_step(length: int, terms: int) -> float:
    """Return the spacing of the grid on which the codes of a summary lie."""
    return math.sqrt(length / terms) / 32


def plane_bytes(length: int) -> int:
    """Return the size of half a sketch, without its header.

    It holds two points per byte, and is rounded up to whole vectors of 32 bytes.
    """
    return -(-length // 64) * 32


def location(store: Any, offset: Any, dtype_code: Any = 0) -> Any:
    """Pack where a row's values lie into one integer. The arguments may be ints or int64 arrays.

    `store` is the position of a file among the stores of a run, and `offset` is within that file.
    """
    return (store << OFFSET_BITS | offset) << _DTYPE_BITS | dtype_code


def split_location(locations: Array) -> tuple[Array, Array, Array]:
    """Return the store, the offset and the dtype code of each location."""
    stores = locations >> (OFFSET_BITS + _DTYPE_BITS)
    offsets = locations >> _DTYPE_BITS & OFFSET_MASK
    dtype_codes = locations & ((1 << _DTYPE_BITS) - 1)
    return stores, offsets, dtype_codes


def to_blocks(rows: Array) -> Array:
    """Rearrange (rows, width) as (blocks, width, BLOCK). The last row fills a short last block."""
    if missing := -len(rows) % BLOCK:
        rows = np.concatenate([rows, np.repeat(rows[-1:], missing, axis=0)])
    return np.ascontiguousarray(rows.reshape(-1, BLOCK, rows.shape[1]).transpose(0, 2, 1))


def from_blocks(blocks: Array) -> Array:
    """Undo `to_blocks`. The rows that filled the last block remain."""
    return np.ascontiguousarray(blocks.transpose(0, 2, 1)).reshape(-1, blocks.shape[1])


def windows_of(values: Array, size: int) -> Array:
    """Return a read-only view of every `size` consecutive items of a 1-D array, one per row."""
    shape = (max(0, len(values) - size + 1), size)
    return np.lib.stride_tricks.as_strided(values, shape, values.strides * 2, writeable=False)


def label_offsets(positions: Array, texts_at: int) -> Array:
    """Convert the positions of labels among a record's texts to offsets in the log.

    A row without a label has the position -1, and gets the offset 0.
    """
    return np.where(positions < 0, 0, positions + texts_at)


def set_bits(bits: Array, rows: Array) -> None:
    """Set the bits of `rows` in a uint8 array that has one bit per row."""
    np.bitwise_or.at(bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))
