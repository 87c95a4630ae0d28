"""Readers for the files that users bring."""

from coconut_lsm.readers.arrays import mapped
from coconut_lsm.readers.batch import Batch
from coconut_lsm.readers.formats import read
from coconut_lsm.readers.options import CHOICES

__all__ = ["CHOICES", "Batch", "mapped", "read"]
