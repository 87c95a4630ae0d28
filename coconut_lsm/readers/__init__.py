"""Readers for the files that users bring."""

from .advice import flag, with_flags
from .arrays import mapped
from .batch import Batch
from .formats import read
from .options import CHOICES

__all__ = ["CHOICES", "Batch", "flag", "mapped", "read", "with_flags"]
