"""Private: turns users' files and objects into batches and arrays.

Other packages import only the names below, and never a submodule. A test checks this.

Files:
    read             Read one file as batches. This is the public `coconut_lsm.read`.
    mapped           Map a file as an array, if its bytes can be used as they are.
    Files            Read several files as one stream, to learn their shape before storing them.
    read_queries     Read the queries in a file.
    describe_file    Say what a file would be read as, in a `FileDescription`.
Whatever `load` accepts:
    read_series      Read a file, frame, array or iterator for an index of series.
    read_recordings  Read files, batches or objects for an index of recordings, in time order.
ObsPy and pandas objects, where a method expects an array:
    as_series        Convert series to add, or queries for an index of series.
    as_samples       Convert samples to append to a recording.
    as_queries       Convert queries for an index of recordings.
    channels_first   Convert a frame that has one row per channel.
What these share with their callers:
    Batch            Some series, or the next chunk of a recording.
    ChannelOrder     Keeps the channels of all the sources of one write in the same order.
    name_at          Name the recording that starts when samples cannot continue another.
    BATCH_BYTES      The usual size of a batch.
    CHOICES          The allowed values of each option of `read` that has a fixed set.

The modules in this folder hold those entry points. Behind them, a file passes through four stages:
`source/` opens it and checks the options, `formats/` decodes it, `tables/` works out the layout of
a table, and `assemble/` builds the batches.
"""

from .assemble.sample_times import name_at
from .batch import BATCH_BYTES, Batch
from .conversion import as_queries, as_samples, as_series, channels_first
from .description import FileDescription, describe_file
from .files import Files
from .formats.arrays import mapped
from .formats.format_table import FORMATS
from .query_files import read_queries
from .reading import read
from .recording_sources import read_recordings
from .series_sources import read_series
from .source import options
from .source.channel_order import ChannelOrder

CHOICES = {"format": tuple(FORMATS), **options.CHOICES}

__all__ = [
    "BATCH_BYTES",
    "CHOICES",
    "Batch",
    "ChannelOrder",
    "FileDescription",
    "Files",
    "as_queries",
    "as_samples",
    "as_series",
    "channels_first",
    "describe_file",
    "mapped",
    "name_at",
    "read",
    "read_queries",
    "read_recordings",
    "read_series",
]
