"""The invSAX key, by which every memtable and run is sorted."""

import numpy as np

from ..kernels.interface import Kernels
from ..kernels.layout import Array
from ._sax import breakpoints


class InvSaxKey:
    """The first 64 bits of a row's invSAX word. Keys are not stored, since the codes give them.

    A code is the cell in which a segment's mean lies, on a grid from -4 to 4 in steps of 1/32. If
    the segments are uneven, the mean of n points is first scaled by sqrt(n * segments / length).
    The key uses the 8-bit SAX symbol of the middle of each cell.

    With even segments, the key therefore equals `invsax(sax(x))[:8]`, except where a breakpoint
    falls inside a cell. There a symbol can be off by one. In a key that has room for all 8 bits of
    a symbol, it can be off by two.

    Rows with equal keys are in no particular order. That can weaken pruning, but never changes an
    answer.
    """

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    @staticmethod
    def table(segments: int) -> Array:
        """Return, for each of the 256 codes, the bits that it adds to a key in the first segment.

        In segment s, a code adds the same bits shifted right by s.
        """
        cell_middles = (np.arange(256) - 127.5) / 32
        symbols = np.searchsorted(breakpoints(8), cell_middles).astype(np.uint64)
        bits_per_symbol = min(8, -(-64 // segments))
        table = np.zeros(256, np.uint64)
        for rank in range(bits_per_symbol):
            bit = symbols >> np.uint64(7 - rank) & np.uint64(1)
            table |= bit << np.uint64(63 - rank * segments)
        return table

    def of(self, codes: Array) -> Array:
        """Return the uint64 key of each row of codes."""
        return np.frombuffer(self._kernels.keys(codes), np.uint64)
