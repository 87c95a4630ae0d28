"""What the parts share: their sizes, the versions under test, the indexes and the memory limit."""

import contextlib
import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from .. import sized
from ..builds import WORKING
from ..generated import LARGE, Generated
from ..ours import folder_bytes
from ..page_cache import MemoryLimit, drop_from_cache, memory_info
from ..process import Process
from ..workloads import LENGTH, QUERIES
from .searcher import Searcher

CHECKED_DURING_INGEST = sized(20, 2)
_LEAST_POOL = sized(QUERIES, 4)
# An index takes about this many bytes per row, besides the row itself.
_INDEX_BYTES_PER_ROW = 420
_MERGE_SPACE = sized(4e9, 0)


@dataclass(frozen=True)
class Sizes:
    rows: int = sized(30_000_000, 3000)
    noise_rows: int = sized(5_000_000, 1000)
    queries: int = sized(QUERIES, 4)
    base_queries: int = sized(20, 2)
    noise_queries: int = sized(5, 2)
    writer_seconds: float = sized(60.0, 0.05)
    available_gb: float = 3.0


@dataclass(frozen=True)
class Version:
    name: str = WORKING  # or the start of a commit's hash
    package: Path | None = None  # None stands for the installed library


@dataclass(frozen=True)
class Questions:
    """Queries, and each one's K least distances."""

    queries: np.ndarray
    right: np.ndarray


@dataclass
class Setup:
    folder: Path
    sizes: Sizes = Sizes()
    versions: tuple[Version, ...] = (Version(),)
    # The mean seconds of a fresh query, by version, once the part "fresh" has run.
    fresh_seconds: dict[Version, float] = field(default_factory=dict)

    @functools.cached_property
    def limit(self) -> MemoryLimit:
        return MemoryLimit(self.sizes.available_gb * 1e9)

    def rows(self, source: Generated) -> int:
        return self.sizes.rows if source is LARGE else self.sizes.noise_rows

    def query_count(self, version: Version) -> int:
        """Return how many queries a version answers under the limit."""
        if version.name == WORKING:
            return self.sizes.queries
        return min(self.sizes.base_queries, self.sizes.queries)

    def path(self, source: Generated, version: Version) -> Path:
        return self.folder / f"{source.name}-{self.rows(source)}-{version.name}"

    def questions(self, source: Generated, use: str) -> Questions:
        """Return the queries for "single", "batch" or "ingest" use. One scan answers them all."""
        pool = max(_LEAST_POOL, self.sizes.queries)
        counts = {"single": pool, "batch": pool, "ingest": CHECKED_DURING_INGEST}
        if source is not LARGE:
            counts = {"single": max(_LEAST_POOL // 5, self.sizes.noise_queries)}
        sets = [source.queries(count, seed) for seed, count in enumerate(counts.values(), 1)]
        right = source.nearest(np.concatenate(sets), self.rows(source))
        number = list(counts).index(use)
        first = sum(map(len, sets[:number]))
        return Questions(sets[number], right[first : first + counts[use]])

    def build(self, source: Generated, version: Version) -> float | None:
        """Have a version write its index with no memory limit, unless it is there already.

        Return the seconds that it took, or None if there was nothing to do.
        """
        path = self.path(source, version)
        if path.exists():
            return None
        self.limit.release()
        partial = path.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        row_bytes = source.rows(0, 1).nbytes + _INDEX_BYTES_PER_ROW
        needed = self.rows(source) * row_bytes + _MERGE_SPACE
        if (free := shutil.disk_usage(self.folder).free) < needed:
            raise DiskTooSmall(
                f"{path} needs {needed / 1e9:.0f} GB of disk, and {free / 1e9:.0f} GB are free."
            )
        with Process(Searcher, partial, version.package) as process:
            seconds = process.call(Searcher.fill, source, self.rows(source)).result
        partial.rename(path)
        return seconds

    def disk_ratio(self, source: Generated, version: Version) -> float:
        """Return the size of an index over the size of its rows as float32."""
        return folder_bytes(self.path(source, version)) / (4 * LENGTH * self.rows(source))

    @contextlib.contextmanager
    def cold(self, source: Generated, version: Version, writable: bool = False) -> Iterator["Cold"]:
        """Start a process under the memory limit, with no index in the page cache.

        The process opens the index and asks one query. A writer gets a temporary copy.
        """
        with contextlib.ExitStack() as stack:
            path = self.path(source, version)
            if writable:
                scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=self.folder))
                path = shutil.copytree(path, Path(scratch) / "index", copy_function=_link_or_copy)
            drop_from_cache(file for file in self.folder.glob("*/*") if file.is_file())
            self.limit.hold()
            available = memory_info("MemAvailable")
            process = Process(Searcher, path, version.package, read_only=not writable)
            stack.enter_context(process)
            first_query = source.queries(1, seed=0)
            seconds, read_bytes = process.call(Searcher.open_and_ask, first_query).result
            yield Cold(process, seconds, read_bytes, available)


@dataclass(frozen=True)
class Cold:
    """A process that has opened an index and answered its first query, and what that cost."""

    process: Process
    seconds: float
    read_bytes: int
    available_bytes: int


class DiskTooSmall(Exception):
    pass


def _link_or_copy(source: str, target: str) -> None:
    """The runs and logs of a closed index never change, so a copy of the index can share them."""
    if source.endswith((".run", ".log")):
        os.link(source, target)
    else:
        shutil.copy(source, target)
