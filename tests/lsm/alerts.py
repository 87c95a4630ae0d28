"""A naive account of what a watch owes its consumer. It imports none of the package."""

import numpy as np

from tests import oracle

ROUNDING = 1e-7


def local_bests(offsets, distances, exclusion, radius):
    """The offsets that must be reported, and those that rounding may add."""
    sure, possible = set(), set()
    for offset, distance in zip(offsets.tolist(), distances.tolist(), strict=True):
        slack = ROUNDING + 1e-9 * distance
        if distance > radius + slack:
            continue
        others = distances[(np.abs(offsets - offset) <= exclusion) & (offsets != offset)]
        if (others >= distance - slack).all():
            possible.add(offset)
        if distance < radius - slack and (others > distance + slack).all():
            sure.add(offset)
    return sure, possible


def can_be_judged(values, offset, length, exclusion, stride):
    """Whether each later window within the exclusion is complete, or already touches a gap."""
    rivals = range(offset, offset + exclusion + 1, stride)
    return all(at + length <= values.shape[1] or np.isnan(values[:, at:]).any() for at in rivals)


def expected(signal, pattern, radius, exclusion):
    """The offsets of a whole signal of one channel that a watch reports. Ties are not expected."""
    offsets, rows = oracle.windows(signal, len(pattern))
    sure, possible = local_bests(offsets, oracle.distances(rows, pattern), exclusion, radius)
    assert sure == possible
    return sorted(at for at in sure if can_be_judged(signal[None], at, len(pattern), exclusion, 1))
