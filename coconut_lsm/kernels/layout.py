"""How bytes are laid out for the kernels. native/loops.hpp and native/run.hpp say the same."""

import math
import struct
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = dict[str, Array]

BLOCK = 64  # rows that share an envelope, and envelopes that are stored together
PAGE = 4096  # bytes of a run that share a checksum
OFFSET_BITS = 40  # of a location, and of a window's id
OFFSET_MASK = (1 << OFFSET_BITS) - 1
TILE = 256  # samples of one channel that share one of the states below
VARIED, GAP, FLAT, STILL_FLAT = range(4)  # the last has the value of the tile before it
LOWEST, HIGHEST = -(2**63), 2**63 - 1

DTYPES = tuple(map(np.dtype, ("f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")))
DTYPE_CODES: dict[np.dtype[Any], int] = {dtype: code for code, dtype in enumerate(DTYPES)}
ITEM_SIZES = np.array([dtype.itemsize for dtype in DTYPES])

SKETCH_HEADER_BYTES = 16  # bytes before each half of a sketch: four float32
# The fitted stage: a slice has the cells of 15 terms and of the rest, in four bits each.
SLICE_TERMS, CELLS, MAX_SLICES, MAX_FITTED_POINTS = 15, 16, 8, 4096
UNBOUNDED = 15  # as the cell of the rest: the row always passes
BASIS_UNIT = 32767  # a fitted basis is stored as int16
MAX_SKEW = 0.0004  # of a stored basis: how far from 1 the eigenvalues of its Gram matrix may be
HIT_DTYPE = np.dtype(
    [("distance", "f8"), *((name, "i8") for name in ("id", "time", "run", "row", "flat"))]
)
LOGGED_ROW_DTYPE = np.dtype(
    [
        *((name, "i8") for name in ("ids", "times", "sequences", "locations", "label_at")),
        *((name, "u4") for name in ("checks", "widths")),
    ]
)
SEARCH_COUNTERS = (
    "leaves_visited",
    "passed_envelope",
    "passed_summary",
    "passed_sketch",
    "series_read",
)

RECORD_MAGIC = b"\xc0REC"
# The magic; dtype, flags and clock; rows and width; tombstones and label bytes; sequence number.
RECORD_HEAD = struct.Struct("<4sBBBxIIQQq")
HAS_SEQUENCES, HAS_LABELS = 1, 2
TOMBSTONE_BYTES = 24  # lsm/tombstones.py says what they mean


def grid_step(length: int, terms: int) -> float:
    """The spacing of the grid that a summary's codes lie on."""
    return math.sqrt(length / terms) / 32


def plane_bytes(length: int) -> int:
    """The size of half a sketch, without its terms: two points a byte, in whole vectors."""
    return -(-length // 64) * 32


def location(store: Any, offset: Any, dtype_code: Any = 0) -> Any:
    """Pack a place in one of a run's stores. Works on ints and on int64 arrays."""
    return (store << OFFSET_BITS | offset) << 4 | dtype_code


def split_location(locations: Array) -> tuple[Array, Array, Array]:
    """The store, offset and dtype code of each location."""
    return locations >> (OFFSET_BITS + 4), locations >> 4 & OFFSET_MASK, locations & 15


def to_blocks(rows: Array) -> Array:
    """Lay (rows, width) out as (blocks, width, BLOCK); the last row fills a short last block."""
    if short := -len(rows) % BLOCK:
        rows = np.concatenate([rows, np.repeat(rows[-1:], short, axis=0)])
    return np.ascontiguousarray(rows.reshape(-1, BLOCK, rows.shape[1]).transpose(0, 2, 1))


def from_blocks(blocks: Array) -> Array:
    return np.ascontiguousarray(blocks.transpose(0, 2, 1)).reshape(-1, blocks.shape[1])


def windows_of(values: Array, size: int) -> Array:
    """Every stretch of `size` items of a 1-D array, as a view."""
    shape = (max(0, len(values) - size + 1), size)
    return np.lib.stride_tricks.as_strided(values, shape, values.strides * 2, writeable=False)


def label_offsets(places: Array, texts_at: int) -> Array:
    """From each label's place among a record's texts, or -1, to its offset in the log, or 0."""
    return np.where(places < 0, 0, places + texts_at)


def set_bits(bits: Array, rows: Array) -> None:
    """In an array that has a bit for each row."""
    np.bitwise_or.at(bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))
