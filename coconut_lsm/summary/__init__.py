"""The summaries of the Coconut papers, as plain functions. The rest of this package is private."""

from ._sax import invsax, mindist, paa, sax, sax_from_invsax

__all__ = ["invsax", "mindist", "paa", "sax", "sax_from_invsax"]
