"""The invSAX key, by which every memtable and run is sorted."""

import numpy as np

from ..kernels.interface import Kernels
from ..kernels.layout import Array
from ._sax import breakpoints


class InvSaxKey:
    """The first 64 bits of a row's invSAX word. Keys are not stored: the codes give them.

    A code is a segment mean's cell on a grid of steps of 1/32 from -4 to 4; with uneven segments,
    the mean of n points is first scaled by sqrt(n * segments / length). The key takes the 8-bit SAX
    symbol of the middle of that cell. So with even segments it is `invsax(sax(x))[:8]`, except
    where a breakpoint falls inside a cell: there a symbol can be its neighbour, or, in a key that
    has room for all 8 of its bits, the next but one.

    Rows with equal keys are in no particular order. That costs pruning, and never exactness.
    """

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
