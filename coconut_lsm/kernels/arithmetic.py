"""The arithmetic of the compiled loops, in NumPy.

The reference backend is built on these functions. Other packages call them for work that is too
small to need a kernel.
"""

import numpy as np

from .layout import SKETCH_HEADER_BYTES, Array, plane_bytes

_LANES = 16  # The compiled loops keep this many partial sums.
_SMALLEST_FLOAT = 5e-324


def striped_sum(terms: Array) -> Array:
    """Sum each row in the compiled loops' order, so that distances agree to the last bit."""
    sums = np.zeros((len(terms), _LANES))
    for start in range(0, terms.shape[1], _LANES):
        stripe = terms[:, start : start + _LANES]
        sums[:, : stripe.shape[1]] += stripe
    for half in (8, 4, 2, 1):
        sums = sums[:, :half] + sums[:, half : 2 * half]
    return sums[:, 0]


def normalize(rows: Array) -> tuple[Array, Array]:
    """Z-normalise each row. Return the rows, and their moments as (mean, deviation).

    A flat row becomes zeros. Only a flat row has a deviation of exactly 0.
    """
    rows = rows.astype(np.float64)
    length = rows.shape[1]
    low, high = rows.min(1), rows.max(1)
    flat = low == high
    # Scaling by a power of two keeps the squares from overflowing or vanishing, and rounds nothing.
    exponent = np.frexp(np.maximum(-low, high))[1]
    power = np.ldexp(1.0, -np.clip(exponent, -1000, 1000))
    shifted = rows * power[:, None] - (low * power)[:, None]
    mean = striped_sum(shifted) / length
    centred = shifted - mean[:, None]
    deviation = np.sqrt(striped_sum(centred * centred) / length)
    inverse = 1 / np.where(flat, 1, deviation)
    true_mean = (low * power + mean) / power
    true_deviation = np.where(flat, 0, np.maximum(deviation / power, _SMALLEST_FLOAT))
    return centred * inverse[:, None], np.stack([true_mean, true_deviation], axis=1)


def sketch(normalized: Array) -> tuple[Array, Array]:
    """Return the coarse and the fine half of each row's sketch.

    A sketch rounds each point to one of 256 steps. The coarse half has the high four bits of each
    step, and the fine half has the low four. native/loops.hpp describes their headers.
    """
    length = normalized.shape[1]
    low, high = normalized.min(1, keepdims=True), normalized.max(1, keepdims=True)
    base = low.astype("f4")
    scale = ((high - low) / 255).astype("f4")
    steps = np.rint((normalized - base) / np.where(scale > 0, scale, 1)).clip(0, 255).astype("u1")

    rounded = base + scale.astype("f8") * steps
    error = np.linalg.norm(rounded - normalized, axis=1) * 1.00001
    fine = _pack_half([base, scale, error, (rounded * rounded).sum(1)], steps & 15)

    # A coarse step stands for the middle of the 16 fine steps that it covers.
    coarse_base = (low + 7.5 * scale).astype("f4")
    coarsely_rounded = coarse_base + 16 * scale.astype("f8") * (steps >> 4)
    direction = normalized / length**0.5
    along = (coarsely_rounded * direction).sum(1, keepdims=True)
    across = np.linalg.norm(coarsely_rounded - along * direction, axis=1) * 1.00001
    coarse = _pack_half([coarse_base, 16 * scale, along, across], steps >> 4)
    return coarse, fine


def _pack_half(header: list[Array], nibbles: Array) -> Array:
    """Lay out half a sketch. In a plane of P bytes, byte i holds the points i and P + i."""
    rows, length = nibbles.shape
    plane = plane_bytes(length)
    padded = np.zeros((rows, 2 * plane), "u1")
    padded[:, :length] = nibbles
    packed = padded[:, :plane] | padded[:, plane:] << 4
    return np.hstack([np.column_stack(header).astype("f4").view("u1"), packed])


def sketch_headers(halves: Array) -> Array:
    """Return the four numbers in the header of each half of a sketch, as float64."""
    return np.ascontiguousarray(halves[:, :SKETCH_HEADER_BYTES]).view("f4").astype("f8")


def has_full_norm(coarse: Array) -> Array:
    """Tell which sketches are of rows without a flat channel. The others have no coarse scale."""
    return np.asarray(sketch_headers(coarse)[:, 1] > 0)


def sketch_steps(coarse: Array, fine: Array) -> Array:
    """Join the two halves of each sketch into one uint8 step per point, padding included."""
    high = coarse[:, SKETCH_HEADER_BYTES:]
    low = fine[:, SKETCH_HEADER_BYTES:]
    return np.hstack([high << 4 | low & 15, high & 0xF0 | low >> 4])


def unsketch(coarse: Array, fine: Array, length: int) -> tuple[Array, Array]:
    """Return the rounded series, and how far each may be from the normalised series."""
    base, scale, error, _ = sketch_headers(fine).T
    steps = sketch_steps(coarse, fine)[:, :length]
    return base[:, None] + scale[:, None] * steps, error


def dtw_envelope(query: Array, band: int) -> tuple[Array, Array]:
    """Return the least and the greatest value within `band` points of each point."""
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(query, band, "edge"), 2 * band + 1)
    return nearby.min(1), nearby.max(1)


def box_gap(low: Array, high: Array, box_low: Array, box_high: Array) -> Array:
    """Return the distance between each box [low, high] and the box [box_low, box_high]."""
    gap = np.maximum(0, np.maximum(low - box_high, box_low - high))
    return np.asarray(np.sqrt((gap * gap).sum(-1)))


def squared_dtw(rows: Array, query: Array, band: int) -> Array:
    """Return the squared DTW distance from the query to each of (rows, channels, length).

    The table of costs is filled one anti-diagonal at a time. An anti-diagonal is indexed by the
    row's point plus one, so that index 0 is the border of the table.
    """
    length = query.shape[1]
    before_previous, previous = np.full((2, len(rows), length + 1), np.inf)
    before_previous[:, 0] = 0
    for diagonal in range(2 * length - 1):
        first = max(0, diagonal - length + 1, (diagonal - band + 1) // 2)
        last = min(length - 1, diagonal, (diagonal + band) // 2)
        i = np.arange(first, last + 1)
        gaps = rows[:, :, i] - query[:, diagonal - i]
        cost = sum(gap * gap for gap in gaps.swapaxes(0, 1))
        cheapest = np.minimum(np.minimum(previous[:, i], previous[:, i + 1]), before_previous[:, i])
        current = np.full_like(previous, np.inf)
        current[:, i + 1] = cost + cheapest
        before_previous, previous = previous, current
    return np.asarray(previous[:, length])
