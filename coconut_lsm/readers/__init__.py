"""Readers for the files that users bring."""

from .advice import flag, with_flags
from .batch import Batch
from .formats.arrays import mapped
from .formats.registry import FORMATS
from .reading import read
from .source import options

CHOICES = {"format": tuple(FORMATS), **options.CHOICES}

__all__ = ["CHOICES", "Batch", "flag", "mapped", "read", "with_flags"]
