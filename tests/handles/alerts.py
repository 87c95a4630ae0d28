"""A naive account of what a watch owes its consumer. It imports none of the package."""

import numpy as np

from tests import oracle


def verdict(place, offsets, rows, distances, exclusion, radius):
    """Whether a window is within the radius and the best near it; None if rounding decides."""
    distance, near = distances[place], np.abs(offsets - offsets[place]) <= exclusion
    slack = 1e-7 + 1e-9 * distance
    if distance > radius + slack or (distances[near] < distance - slack).any():
        return False
    close = np.flatnonzero(near & (distances <= distance + slack))
    copies = [other for other in close if np.array_equal(rows[other], rows[place])]
    if copies[0] < place:
        return False
    return True if len(copies) == len(close) and distance < radius - slack else None


def can_be_judged(values, offset, length, exclusion, stride=1):
    """Whether each later window within the exclusion is complete, or already touches a gap."""
    last_rival = offset + exclusion // stride * stride
    return last_rival + length <= values.shape[1] or np.isnan(values[:, last_rival:]).any()


def expected(signal, pattern, radius, exclusion):
    """The offsets that a watch reports for a whole signal of one channel."""
    offsets, rows = oracle.windows(signal, len(pattern))
    distances = oracle.distances(rows, pattern)
    places = np.flatnonzero(distances <= radius + 1e-6)
    verdicts = [verdict(place, offsets, rows, distances, exclusion, radius) for place in places]
    assert None not in verdicts
    best = offsets[places[verdicts]].tolist()
    return [at for at in best if can_be_judged(signal[None], at, len(pattern), exclusion)]


def drained(watch):
    """For each of several patterns, the Hits of every poll up to the first that finds nothing."""
    polls = [watch.poll()]
    while any(map(len, polls[-1])):
        polls.append(watch.poll())
    for hits in (hits for found in polls for hits in found):
        order = list(zip(hits.distances.tolist(), hits.ids.tolist(), strict=True))
        assert order == sorted(order)
    return list(zip(*polls, strict=True))
