"""The old import path of `as_series`."""

from ..conversion import as_series

__all__ = ["as_series"]
