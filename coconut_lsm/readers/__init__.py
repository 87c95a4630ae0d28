"""Readers for the files that users bring."""

from .arrays import mapped
from .batch import Batch
from .formats import read
from .options import CHOICES, flag

__all__ = ["CHOICES", "Batch", "flag", "mapped", "read"]
