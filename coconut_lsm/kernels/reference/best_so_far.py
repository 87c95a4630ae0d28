"""The reference for native/best_so_far.hpp."""

import numpy as np

from ..layout import HIT_DTYPE, Array


class BestSoFar:
    """The k nearest hits of one query so far, over all runs. The farthest of them is the limit."""

    def __init__(self, k: int, radius: float, rounding_error: float) -> None:
        self._k = k
        self._radius = radius
        self._rounding_error = rounding_error
        self.hits = np.empty(0, HIT_DTYPE)  # Sorted by distance, and then by id.

    def full(self) -> bool:
        return len(self.hits) == self._k

    def limit(self) -> float:
        """Return the distance beyond which no row is wanted, rounded up so that no tie is lost."""
        farthest = self.hits["distance"][-1] if self.full() else self._radius
        return float(farthest * (1 + 1e-9) + self._rounding_error)

    def offer(self, new_hits: Array) -> None:
        hits = np.concatenate([self.hits, new_hits[new_hits["distance"] <= self._radius]])
        self.hits = hits[np.lexsort((hits["id"], hits["distance"]))[: self._k]]
