"""The invSAX key, by which every memtable and run is sorted."""

import numpy as np

from ..kernels.layout import Array
from ..kernels.reference import Kernels
from ._sax import breakpoints


class InvSaxKey:
    """The first 64 bits of a row's invSAX word. Keys are not stored: the codes give them."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    @staticmethod
    def table(segments: int) -> Array:
        """For each code, its SAX symbol's bits where the first segment has them in a key."""
        symbols = np.searchsorted(breakpoints(8), (np.arange(256) - 127.5) / 32).astype(np.uint64)
        table = np.zeros(256, np.uint64)
        for bit in range(min(8, -(-64 // segments))):
            plane = symbols >> np.uint64(7 - bit) & np.uint64(1)
            table |= plane << np.uint64(63 - bit * segments)
        return table

    def of(self, codes: Array) -> Array:
        """The uint64 key of each row of codes."""
        return np.frombuffer(self._kernels.keys(codes), np.uint64)
