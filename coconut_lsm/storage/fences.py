"""Fence pointers, which give the first row and the first key of each leaf of a run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernels.layout import BLOCK, Array, Columns
from ..summary._keys import InvSaxKey


class RunKeys:
    """The keys of a run's rows. They are not stored, so each is computed from its row's codes."""

    def __init__(self, codes: Array, rows: int, key: InvSaxKey) -> None:
        self.rows = rows
        self._codes = codes
        self._key = key

    def at(self, rows: Array) -> Array:
        return self._key.of(np.ascontiguousarray(self._codes[rows // BLOCK, :, rows % BLOCK]))

    def first_from(self, keys: Array) -> Array:
        """For each of `keys`, find by binary search the first row whose key is at least that."""
        rows_below = np.zeros(len(keys), np.int64)
        for bit in reversed(range(self.rows.bit_length())):
            candidate = np.minimum(rows_below + (1 << bit), self.rows)
            rows_below = np.where(self.at(candidate - 1) < keys, candidate, rows_below)
        return rows_below


@dataclass(frozen=True)
class Fences:
    """The leaves of a run.

    A search bisects `keys` to find the query's leaf, and takes its first best-so-far from there.
    """

    starts: Array  # The first row of each leaf.
    keys: Array  # The first key of each leaf. In a trie, it is the leaf's prefix.

    @classmethod
    def at(cls, starts: Array, keys: RunKeys) -> "Fences":
        """Return the fences of leaves that begin at the rows `starts`."""
        return cls(starts, keys.at(starts))

    @classmethod
    def cut(cls, cut: "Cut", keys: RunKeys) -> "Fences":
        """Return the fences that a rule gives."""
        if isinstance(cut, int):
            return cls.at(np.arange(0, keys.rows, cut), keys)
        return cut(keys)

    def columns(self, rows: int) -> Columns:
        """Return the two columns that store the fences in a run of `rows` rows."""
        return {"fences": self.keys, "leaf_starts": np.append(self.starts, rows)}


# A rule for cutting a run into leaves: a number of rows per leaf, or a function that chooses them.
Cut = int | Callable[[RunKeys], Fences]
