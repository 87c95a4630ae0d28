"""The arithmetic of native/loops.cpp and native/query.cpp."""

import numpy as np

from .layout import SKETCH_HEADER_BYTES, Array, plane_bytes


def striped_sum(terms: Array) -> Array:
    """Sum each row in the compiled kernels' order, so that distances agree to the last bit."""
    sums = np.zeros((len(terms), 16))
    for start in range(0, terms.shape[1], 16):
        stripe = terms[:, start : start + 16]
        sums[:, : stripe.shape[1]] += stripe
    for half in (8, 4, 2, 1):
        sums = sums[:, :half] + sums[:, half : 2 * half]
    return sums[:, 0]


def normalize(rows: Array) -> tuple[Array, Array]:
    """Z-normalise each row; also give its (mean, deviation)."""
    rows = rows.astype(np.float64)
    low, high, length = rows.min(1), rows.max(1), rows.shape[1]
    power = np.ldexp(1.0, -np.clip(np.frexp(np.maximum(-low, high))[1], -1000, 1000))
    shifted = rows * power[:, None] - (low * power)[:, None]
    mean = striped_sum(shifted) / length
    centred = shifted - mean[:, None]
    deviation = np.sqrt(striped_sum(centred * centred) / length)
    inverse = 1 / np.where(low == high, 1, deviation)
    spread = np.where(low == high, 0, np.maximum(deviation / power, 5e-324))  # 0 means flat
    moments = np.stack([(low * power + mean) / power, spread], axis=1)
    return centred * inverse[:, None], moments


def sketch(normalized: Array) -> tuple[Array, Array]:
    """The coarse and fine halves of each row's sketch."""
    rows, length = normalized.shape
    low, high = normalized.min(1, keepdims=True), normalized.max(1, keepdims=True)
    base, scale = low.astype("f4"), ((high - low) / 255).astype("f4")
    steps = np.rint((normalized - base) / np.where(scale > 0, scale, 1)).clip(0, 255).astype("u1")
    plane = plane_bytes(length)

    def half(terms: list[Array], nibbles: Array) -> Array:
        padded = np.zeros((rows, 2 * plane), "u1")
        padded[:, :length] = nibbles
        packed = padded[:, :plane] | padded[:, plane:] << 4
        return np.hstack([np.column_stack(terms).astype("f4").view("u1"), packed])

    near = base + scale.astype("f8") * steps
    error = np.linalg.norm(near - normalized, axis=1) * 1.00001
    far_base = (low + 7.5 * scale).astype("f4")
    far, direction = far_base + 16 * scale.astype("f8") * (steps >> 4), normalized / length**0.5
    along = (far * direction).sum(1, keepdims=True)
    across = np.linalg.norm(far - along * direction, axis=1) * 1.00001
    coarse = half([far_base, 16 * scale, along, across], steps >> 4)
    return coarse, half([base, scale, error, (near * near).sum(1)], steps & 15)


def unsketch(coarse: Array, fine: Array, length: int) -> tuple[Array, Array]:
    """The rounded series, and how far each is at most from the normalised one."""
    terms = np.ascontiguousarray(fine[:, :SKETCH_HEADER_BYTES]).view("f4").astype("f8")
    high, low = coarse[:, SKETCH_HEADER_BYTES:], fine[:, SKETCH_HEADER_BYTES:]
    steps = np.hstack([high << 4 | low & 15, high & 0xF0 | low >> 4])[:, :length]
    return terms[:, :1] + terms[:, 1:2] * steps, terms[:, 2]


def envelope(query: Array, band: int) -> tuple[Array, Array]:
    """The least and greatest value within `band` points of each point."""
    near = np.lib.stride_tricks.sliding_window_view(np.pad(query, band, "edge"), 2 * band + 1)
    return near.min(1), near.max(1)


def box_gap(low: Array, high: Array, box_low: Array, box_high: Array) -> Array:
    """The distance between each box [low, high] and the box [box_low, box_high]."""
    gap = np.maximum(0, np.maximum(low - box_high, box_low - high))
    return np.asarray(np.sqrt((gap * gap).sum(-1)))


def warp(rows: Array, query: Array, band: int) -> Array:
    """Squared DTW distances of (rows, channels, length), an anti-diagonal of costs at a time."""
    length = query.shape[1]
    older, old = np.full((2, len(rows), length + 1), np.inf)
    older[:, 0] = 0
    for diagonal in range(2 * length - 1):
        first = max(0, diagonal - length + 1, (diagonal - band + 1) // 2)
        i = np.arange(first, min(length - 1, diagonal, (diagonal + band) // 2) + 1)
        gaps = rows[:, :, i] - query[:, diagonal - i]
        cost = sum(gap * gap for gap in gaps.swapaxes(0, 1))
        new = np.full_like(old, np.inf)
        new[:, i + 1] = cost + np.minimum(np.minimum(old[:, i], old[:, i + 1]), older[:, i])
        older, old = old, new
    return np.asarray(old[:, length])
