"""Motifs and discords: ranking rows by the distance to their neighbour, with few searches."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels.layout import Array
from .profile import Profile

_LEAST_PAGE, _LEAST_SEARCHES = 256, 64
Keys = Callable[[slice], Array]  # for some places: the lower the better, or infinity to pass over


def motifs(profile: Profile, k: int) -> list[int]:
    """The place of one end of each motif.

    Pairs that are already known promise a radius for all searches to share. A search may find that
    a row's true neighbour is taken, so the promise is checked, and widened if it fails.
    """
    taken = profile.rows.workspace.full(profile.rows.size, False)
    profile.seed()
    wanted = 2 * k - 1
    while True:
        radius = profile.sweep(functools.partial(_promised_radius, profile, taken, wanted))
        chosen = _closest(profile, taken, k)
        if profile.complete or (len(chosen) == k and profile.distances[chosen[-1], 0] <= radius):
            return chosen
        wanted *= 4


def _promised_radius(profile: Profile, taken: Array, count: int) -> float:
    profile.spread(np.array(_closest(profile, taken, count), np.int64))
    chosen = _closest(profile, taken, count)
    return float(profile.distances[chosen[-1], 0]) if len(chosen) == count else math.inf


def _closest(profile: Profile, taken: Array, count: int) -> list[int]:
    """The motifs, were the profile exact."""
    distances, neighbors = profile.distances[:, 0], profile.neighbors[:, 0]

    def keys(some: slice) -> Array:
        return np.where(taken[some] | taken[neighbors[some]], np.inf, distances[some])

    taken[:], chosen = False, []
    for place in _ranked(profile, keys, count):
        if not taken[place] and not taken[other := neighbors[place]]:
            taken[profile.rows.around(place)] = taken[profile.rows.around(other)] = True
            chosen.append(place)
            if len(chosen) == count:
                break
    return chosen


def discords(profile: Profile, k: int) -> list[int]:
    """The place of each discord. Rows are searched by falling bound, until the highest is exact."""
    rows, distances = profile.rows, profile.distances[:, 0]
    taken, chosen = rows.workspace.full(rows.size, False), list[int]()

    def keys(some: slice) -> Array:
        alone = profile.exact[some] & np.isinf(distances[some])
        return np.where(taken[some] | alone, np.inf, -distances[some])

    profile.seed()
    while True:
        for place in _ranked(profile, keys, k - len(chosen)):
            if taken[place]:
                continue
            if not profile.exact[place]:
                break
            taken[rows.around(place)] = True
            chosen.append(place)
            if len(chosen) == k:
                return chosen
        else:
            return chosen
        if profile.seconds > rows.join_seconds / 2:
            profile.join()
        else:
            doubted = _doubted(profile, keys)
            least = distances[doubted[-1]]
            profile.gather(doubted)
            profile.search(doubted[distances[doubted] >= least])
            profile.spread(doubted)


def _doubted(profile: Profile, keys: Keys) -> Array:
    """Rows whose bound reaches every exact distance. A search helps those beside it, so they lie
    apart."""
    rows, cell = profile.rows, max(1, profile.rows.reach)
    pieces = list(rows.workspace.slices(rows.size))
    best = min(keys(some).min(where=profile.exact[some], initial=np.inf) for some in pieces)

    def highest_of_each_cell(some: slice) -> Array:
        own = keys(some)
        own[profile.exact[some] | (own > best)] = np.inf
        cells = np.append(own, np.full(-len(own) % cell, np.inf)).reshape(-1, cell)
        highest, thinned = (
            cells.argmin(axis=1) + np.arange(0, len(own), cell),
            np.full_like(own, np.inf),
        )
        thinned[highest] = own[highest]
        return thinned

    return _lowest(profile, highest_of_each_cell, max(_LEAST_SEARCHES, rows.size // 2048))


def _ranked(profile: Profile, keys: Keys, count: int) -> Iterator[int]:
    """Places by rising key. The caller must see that those it was given come to be passed over."""
    size = max(_LEAST_PAGE, 2 * count * profile.rows.overlapping)
    while len(page := _lowest(profile, keys, size)):
        yield from page.tolist()


def _lowest(profile: Profile, keys: Keys, count: int) -> Array:
    """The places of the lowest keys, by key and then place. `memory` may allow fewer."""
    workspace = profile.rows.workspace
    best, places, count = np.empty(0), np.empty(0, np.int64), min(count, workspace.step(64))
    for some in workspace.slices(profile.rows.size):
        new = keys(some)
        passed = np.flatnonzero(new < (best[-1] if len(best) == count else np.inf))
        if len(passed) > count:
            passed = passed[new[passed] <= np.partition(new[passed], count)[count]]
        best, places = np.append(best, new[passed]), np.append(places, some.start + passed)
        order = best.argsort(kind="stable")[:count]
        best, places = best[order], places[order]
    return places
