"""Fence pointers: where a run's leaves begin, and the key that leads to each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..kernels.layout import BLOCK, Array, Columns
from ..summary._keys import InvSaxKey


class RunKeys:
    """The keys of a run's rows, worked out from its blocks of codes as they are asked for."""

    def __init__(self, codes: Array, rows: int, key: InvSaxKey) -> None:
        self._codes, self.rows, self._key = codes, rows, key

    def at(self, rows: Array) -> Array:
        return self._key.of(np.ascontiguousarray(self._codes[rows // BLOCK, :, rows % BLOCK]))

    def first_from(self, keys: Array) -> Array:
        """The first row whose key is not below each of `keys`."""
        below = np.zeros(len(keys), np.int64)
        for bit in reversed(range(self.rows.bit_length())):
            more = np.minimum(below + (1 << bit), self.rows)
            below = np.where(self.at(more - 1) < keys, more, below)
        return below


@dataclass(frozen=True)
class Fences:
    """A search bisects `keys` for the query's leaf, and seeds its best-so-far there."""

    starts: Array  # the first row of each leaf
    keys: Array  # the first key of each leaf; in a trie, its prefix

    @classmethod
    def at(cls, starts: Array, keys: RunKeys) -> "Fences":
        return cls(starts, keys.at(starts))

    @classmethod
    def cut(cls, cut: "Cut", keys: RunKeys) -> "Fences":
        return cls.at(np.arange(0, keys.rows, cut), keys) if isinstance(cut, int) else cut(keys)

    def columns(self, rows: int) -> Columns:
        return {"fences": self.keys, "leaf_starts": np.append(self.starts, rows)}


Cut = int | Callable[[RunKeys], Fences]  # an int starts a leaf every so many rows
