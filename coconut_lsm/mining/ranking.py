"""Chooses motifs and discords, by ranking rows on the distance to their nearest neighbour.

Both methods use the profile's upper bounds to search for as few rows as possible.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..kernels.layout import Array
from .profile import Profile

# Returns a score for each row in a slice of positions. Lower is better, and infinity skips the row.
Scores = Callable[[slice], Array]

_MIN_RANKED_PER_PASS = 256
_BYTES_PER_RANKED_ROW = 64
# Each round of the discord search considers at least 64 candidates, or one per 2,048 rows.
_MIN_CANDIDATES = 64
_ROWS_PER_CANDIDATE = 2048


def motifs(profile: Profile, k: int) -> list[int]:
    """Return the position of one end of each motif, closest first.

    The pairs that are already known give an estimate of a radius within which all the motifs lie,
    and every search uses that radius. The estimate can be too small, because a row's true neighbour
    may belong to an earlier motif. The searches are then repeated with a larger radius.
    """
    taken = profile.rows.workspace.full(profile.rows.size, False)
    profile.seed_bounds()
    pair_count = 2 * k - 1
    while True:
        radius = profile.search_all(functools.partial(_estimate_radius, profile, taken, pair_count))
        chosen = _closest_known_pairs(profile, taken, k)
        all_within_radius = len(chosen) == k and profile.distances[chosen[-1], 0] <= radius
        if profile.complete or all_within_radius:
            return chosen
        pair_count *= 4


def _estimate_radius(profile: Profile, taken: Array, count: int) -> float:
    """Return the distance within which `count` separate pairs are known, or infinity."""
    profile.spread_bounds(np.array(_closest_known_pairs(profile, taken, count), np.int64))
    chosen = _closest_known_pairs(profile, taken, count)
    return float(profile.distances[chosen[-1], 0]) if len(chosen) == count else math.inf


def _closest_known_pairs(profile: Profile, taken: Array, count: int) -> list[int]:
    """Return one end of each of the pairs that would be the motifs, if the profile were exact.

    `taken` is scratch space, with one flag per row.
    """
    rows = profile.rows
    distances = profile.distances[:, 0]
    neighbors = profile.neighbors[:, 0]

    def scores(batch: slice) -> Array:
        return np.where(taken[batch] | taken[neighbors[batch]], np.inf, distances[batch])

    taken[:] = False
    chosen = []
    for position in _by_rising_score(profile, scores, count):
        neighbor = neighbors[position]
        if taken[position] or taken[neighbor]:
            continue
        taken[rows.overlapping(position)] = True
        taken[rows.overlapping(neighbor)] = True
        chosen.append(position)
        if len(chosen) == count:
            break
    return chosen


def discords(profile: Profile, k: int) -> list[int]:
    """Return the position of each discord, farthest first.

    The rows with the highest bounds are searched until the highest of all is exact. That row is the
    next discord.
    """
    rows = profile.rows
    distances = profile.distances[:, 0]
    taken = rows.workspace.full(rows.size, False)
    chosen: list[int] = []

    def scores(batch: slice) -> Array:
        has_no_neighbor = profile.exact[batch] & np.isinf(distances[batch])
        return np.where(taken[batch] | has_no_neighbor, np.inf, -distances[batch])

    profile.seed_bounds()
    while True:
        for position in _by_rising_score(profile, scores, k - len(chosen)):
            if taken[position]:
                continue
            if not profile.exact[position]:
                break
            taken[rows.overlapping(position)] = True
            chosen.append(position)
            if len(chosen) == k:
                return chosen
        else:
            return chosen  # No row is left, so there are fewer than k discords.
        if profile.seconds > rows.join_seconds / 2:
            profile.join()
        else:
            _search_candidates(profile, _discord_candidates(profile, scores))


def _search_candidates(profile: Profile, candidates: Array) -> None:
    """Tighten the candidates' bounds cheaply, and search for those whose bounds remain high."""
    distances = profile.distances[:, 0]
    lowest_bound = distances[candidates[-1]]
    profile.gather_bounds(candidates)
    profile.search(candidates[distances[candidates] >= lowest_bound])
    profile.spread_bounds(candidates)


def _discord_candidates(profile: Profile, scores: Scores) -> Array:
    """Return inexact rows whose bounds are at least as high as every exact distance, highest first.

    Searching for one row also improves the bounds of the rows around it. Only the best candidate of
    each group of `max_shift` consecutive rows is therefore returned.
    """
    rows = profile.rows
    group_size = max(1, rows.max_shift)
    best_exact_score = min(
        scores(batch).min(where=profile.exact[batch], initial=np.inf)
        for batch in rows.workspace.batches(rows.size)
    )

    def best_score_per_group(batch: slice) -> Array:
        own = scores(batch)
        own[profile.exact[batch] | (own > best_exact_score)] = np.inf
        groups = np.append(own, np.full(-len(own) % group_size, np.inf)).reshape(-1, group_size)
        best = groups.argmin(axis=1) + np.arange(0, len(own), group_size)
        thinned = np.full_like(own, np.inf)
        thinned[best] = own[best]
        return thinned

    count = max(_MIN_CANDIDATES, rows.size // _ROWS_PER_CANDIDATE)
    return _lowest_scores(profile, best_score_per_group, count)


def _by_rising_score(profile: Profile, scores: Scores, wanted: int) -> Iterator[int]:
    """Yield positions by rising score, for a caller that expects to choose `wanted` of them.

    Each pass ranks only the best rows, and scores all rows anew. Before the caller asks for the
    next position, the last one must score infinity, or else it would be yielded again.
    """
    per_pass = max(_MIN_RANKED_PER_PASS, 2 * wanted * profile.rows.max_overlapping)
    while len(positions := _lowest_scores(profile, scores, per_pass)):
        yield from positions.tolist()


def _lowest_scores(profile: Profile, scores: Scores, count: int) -> Array:
    """Return the positions of the lowest finite scores, sorted by score and then by position.

    There are at most `count`, and fewer if the `memory` setting does not allow so many.
    """
    workspace = profile.rows.workspace
    count = min(count, workspace.batch_size(_BYTES_PER_RANKED_ROW))
    best_scores = np.empty(0)
    best_positions = np.empty(0, np.int64)
    for batch in workspace.batches(profile.rows.size):
        new = scores(batch)
        threshold = best_scores[-1] if len(best_scores) == count else np.inf
        better = np.flatnonzero(new < threshold)
        if len(better) > count:
            better = better[new[better] <= np.partition(new[better], count)[count]]
        best_scores = np.append(best_scores, new[better])
        best_positions = np.append(best_positions, batch.start + better)
        order = best_scores.argsort(kind="stable")[:count]
        best_scores = best_scores[order]
        best_positions = best_positions[order]
    return best_positions
