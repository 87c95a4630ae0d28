"""The reference for native/best_so_far.hpp."""

import numpy as np

from ..layout import HIT_DTYPE, Array


class BestSoFar:
    """The k nearest hits of one query so far, from every run. The worst of them prunes."""

    def __init__(self, k: int, radius: float, rounding: float) -> None:
        self._k, self._radius, self._rounding = k, radius, rounding
        self.hits = np.empty(0, HIT_DTYPE)

    def full(self) -> bool:
        return len(self.hits) == self._k

    def limit(self) -> float:
        """No row farther than this is wanted. It is rounded outward, so a tie is never pruned."""
        worst = self.hits["distance"][-1] if self.full() else self._radius
        return float(worst * (1 + 1e-9) + self._rounding)

    def offer(self, new: Array) -> None:
        hits = np.concatenate([self.hits, new[new["distance"] <= self._radius]])
        self.hits = hits[np.lexsort((hits["id"], hits["distance"]))[: self._k]]
