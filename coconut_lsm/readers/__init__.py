"""Readers for the files that users bring."""

from .batch import Batch
from .formats.arrays import mapped
from .formats.registry import FORMATS
from .reading import read
from .source import options

CHOICES = {"format": tuple(FORMATS), **options.CHOICES}

__all__ = ["CHOICES", "Batch", "mapped", "read"]
