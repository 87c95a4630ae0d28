"""Readers for the files that users bring."""

from . import options
from .advice import flag, with_flags
from .arrays import mapped
from .batch import Batch
from .formats import read
from .registry import FORMATS

CHOICES = {"format": tuple(FORMATS), **options.CHOICES}

__all__ = ["CHOICES", "Batch", "flag", "mapped", "read", "with_flags"]
