"""Coconut-Tree and Coconut-Trie: each is one bulk-loaded run, searched like any other."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import threading
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import inputs
from ..bulk.budget import Budget
from ..errors import InputError
from ..handles.searchable import Searchable
from ..kernels.layout import Array
from ..messages import invalid_value
from ..readers import ChannelOrder, read_series
from ..readers import mapped as map_file
from ..results.hits import Hits
from ..search.options import SearchOptions
from ..search.view import View
from ..series import sources
from ..series.rows import Rows
from ..series.sources import Progress
from ..storage import manifest, settings
from ..storage.folder import MANIFEST, Folder, clear_errors, staged
from ..storage.manifest import Manifest, RunEntry
from ..storage.run import LiveRun, Run
from ..storage.settings import Settings
from ..storage.verify import total_bytes, verify_run
from .building import write_tree
from .raw_file import RawFile

_Tree = TypeVar("_Tree", bound="_StaticIndex")
_MAX_ROWS_SORTED_IN_MEMORY = 1 << 26


def _load_view(folder: Folder, kind: str, threads: int, moved_source: str | None) -> View:
    """Open the tree that is in the folder. `moved_source` is the new path of its raw file."""

    def open_run(content: Manifest) -> View:
        summarizer = content.settings.summarizer(threads)
        raw_files = []
        if entry := content.source:
            if moved_source:
                # With no modification time, `confirm` must check the contents of the file.
                entry = {**entry, "path": moved_source, "modified": None}
            raw = RawFile(entry)
            raw.confirm(summarizer)
            raw_files.append(raw)
        run = content.runs[0].open(folder, summarizer, raw_files)
        return View(content.settings, summarizer, [LiveRun(run)])

    with clear_errors(folder.path):
        manifest.stored_settings(folder).confirm(folder.path, kind, {})
        return manifest.consistently(folder, open_run)


def _raw_file(run: Run) -> RawFile | None:
    """Return the user's file that the run points into, if there is one."""
    return run.stores[0] if run.stores and isinstance(run.stores[0], RawFile) else None


def _commit(folder: Folder, stored: Settings, run: Run) -> None:
    raw = _raw_file(run)
    runs = [RunEntry.of(LiveRun(run))]
    manifest.commit(folder, Manifest(stored, runs, source=raw.entry if raw else None))


class _StaticIndex(Searchable):
    """The methods that a tree and a trie share."""

    _kind: ClassVar[str]

    def __init__(self, path: str, memory: int, threads: int, moved_source: str | None) -> None:
        self._folder = Folder(path)
        self._memory = memory
        self._load = functools.partial(_load_view, self._folder, self._kind, threads, moved_source)
        super().__init__(self._load)
        view = self._load()
        self._loaded: View | None = view  # None once the handle is closed
        self._length = view.settings.length
        self._adding = threading.Lock()

    @classmethod
    def build(
        cls: type[_Tree],
        source: Any,
        path: str | os.PathLike[str],
        materialized: bool = False,
        leaf_size: int = 2000,
        fill_factor: float = 1.0,
        memory: int | str = "256MB",
        *,
        length: int | None = None,
        channels: int = 1,
        normalize: bool = True,
        summary: str = "sax",
        segments: int = 16,
        threads: int | None = None,
        progress: Progress | None = None,
        **read_options: Any,
    ) -> _Tree:
        """Bulk-load a new index, bottom-up from an external sort, and open it.

        `channels`, `normalize`, `summary`, `segments` and `threads` are as for `coconut_lsm.open`,
        and `progress` and `read_options` as for `Index.load`.

        Args:
            source: an array, a memmap or the path of a file. Its row numbers are the ids.
            path: a new folder for the index.
            materialized: keep the series in the leaves. Otherwise the index points into a .npy or
                .bin file, or a memmap's file, which must then stay as it is. Other sources are
                copied.
            leaf_size: the most rows in a leaf.
            fill_factor: the share of each leaf of a tree to fill, above 0 and at most 1.
            memory: for the sort: bytes, or text such as "256MB".
            length: the points in a series. A .bin file and an empty source need it.

        Returns:
            The open index.

        Raises:
            InputError: a bad row or option, or `path` holds something already. Nothing is left.

        Example:
            >>> np.save("rows.npy", np.eye(4))
            >>> with coconut_lsm.CoconutTree.build("rows.npy", "rows.tree") as tree:
            ...     len(tree)
            4
        """
        target = inputs.path(path)
        memory_bytes = inputs.memory_bytes(memory)
        thread_count = inputs.thread_count(threads)
        layout = "full" if inputs.flag("materialized", materialized) else "summary"
        options = settings.checked(
            length=length,
            channels=channels,
            normalize=normalize,
            summary=summary,
            segments=segments,
            leaf_size=leaf_size,
        )
        if not inputs.real("fill_factor", fill_factor, 1):
            raise invalid_value("fill_factor", "must be above 0, and at most 1.")
        with clear_errors(target):
            given_as_path = inputs.is_path(source)
            if given_as_path and not read_options:
                mapped = _map_in_place(source, length, channels)
                if mapped is not None:
                    source = mapped
            raw = None if materialized else RawFile.of_memmap(source)
            readable = raw.rows if raw else source
            items = iter(read_series(readable, length, channels, progress, read_options))
            first = list(itertools.islice(items, 1))
            if length is None:
                options |= settings.checked(length=_length_of(first, channels))
            stored = Settings(cls._kind, layout=layout, fill_factor=float(fill_factor), **options)
            summarizer = stored.summarizer(thread_count)
            budget = Budget.of(memory_bytes, summarizer, _MAX_ROWS_SORTED_IN_MEMORY)
            order = ChannelOrder()
            batches = (
                sources.checked_item(stored.shape, item, order)
                for item in itertools.chain(first, items)
            )
            records = sources.records(batches, summarizer, budget.input_batch_rows)
            if raw and not given_as_path:
                records = raw.require_same_rows(source, records)
            # For a file that is not mapped, the reader reports the progress.
            if progress and not inputs.is_path(source):
                records = sources.with_progress(records, progress, source)
            with staged(target) as folder:
                run = write_tree(folder, stored, summarizer, budget, records, raw=raw)
                _commit(folder, stored, run)
        return cls(target, memory_bytes, thread_count, None)

    @classmethod
    def open(
        cls: type[_Tree],
        path: str | os.PathLike[str],
        *,
        source: str | os.PathLike[str] | None = None,
        memory: int | str = "256MB",
        threads: int | None = None,
    ) -> _Tree:
        """Open an index that `build` made.

        Args:
            path: its folder.
            source: where the raw file that it points into is now, if that has moved.
            memory: for the sort in `add`.
            threads: as for `coconut_lsm.open`.

        Raises:
            InputError: there is no index of this kind at `path`.
            CorruptionError: the index is damaged, or its raw file is missing or has changed.

        Example:
            >>> coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree").close()
            >>> len(coconut_lsm.CoconutTree.open("rows.tree"))
            4
        """
        moved = None if source is None else inputs.path(source)
        return cls(
            inputs.path(path), inputs.memory_bytes(memory), inputs.thread_count(threads), moved
        )

    def search(
        self,
        queries: ArrayLike,
        k: int = 1,
        leaves: int | None = None,
        *,
        dtw: float | None = None,
        skip_flat: bool = False,
        epsilon: float = 0,
    ) -> Hits:
        """Find the k nearest rows to each query, exactly unless `leaves` or `epsilon` is given.

        The arguments, result and errors are those of `Index.search`. The ids are row numbers.

        Example:
            >>> tree = coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree")
            >>> tree.search([0, 0, 5, 0]).ids.tolist()
            [2]
        """
        options = SearchOptions.checked(
            k=k, leaves=leaves, dtw=dtw, skip_flat=skip_flat, epsilon=epsilon
        )
        return self._search_nearest(queries, options)

    def search_within(
        self,
        queries: ArrayLike,
        radius: float | None = None,
        *,
        limit: int | None = None,
        dtw: float | None = None,
        correlation: float | None = None,
        skip_flat: bool = False,
    ) -> Any:
        """Find every row within a distance of each query, or above a correlation, nearest first.

        The arguments, result and errors are those of `Index.search_within`.

        Example:
            >>> tree = coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree")
            >>> tree.search_within([0, 0, 5, 0], radius=1.0).ids.tolist()
            [2]
        """
        options = SearchOptions.checked(
            radius=radius, limit=limit, dtw=dtw, correlation=correlation, skip_flat=skip_flat
        )
        return self._search_within(queries, options)

    def add(self, batch: ArrayLike) -> NDArray[np.int64]:
        """Merge a batch in, atomically and durably. The raw file is not changed.

        This writes the whole run again. For frequent small batches, use `coconut_lsm.open`.

        Args:
            batch: one series or several, shaped as for `Index.add`.

        Returns:
            The row numbers that they were given.

        Raises:
            InputError: a NaN, an infinity or a wrong shape. Nothing is stored.
            LockedError: another handle is adding.

        Example:
            >>> tree = coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree")
            >>> tree.add([1, 2, 3, 4]).tolist()
            [4]
        """
        with self._adding, clear_errors(self._folder.path):
            self._view()  # This raises if the handle is closed or the raw file has changed.
            self._folder.lock()
            try:
                view = self._load()  # Another handle may have added rows, or rebuilt the tree.
                rows = Rows.checked(view.settings.shape, batch, {})
                if len(rows.values):
                    self._merge_in(rows, view)
            finally:
                self._folder.unlock()
        return view.rows + np.arange(len(rows.values))

    def _merge_in(self, rows: Rows, view: View) -> None:
        """Write and commit a run with the old and new rows. The folder must be locked."""
        folder = self._folder
        summarizer = view.summarizer
        folder.number_from(manifest.read(folder).next_file)
        budget = Budget.of(self._memory, summarizer, _MAX_ROWS_SORTED_IN_MEMORY)
        records = sources.records([rows], summarizer, budget.input_batch_rows)
        run = write_tree(folder, view.settings, summarizer, budget, records, view.runs[0].run)
        _commit(folder, view.settings, run)
        self._loaded = View(view.settings, summarizer, [LiveRun(run)])
        folder.discard_all_but(manifest.paths(self._loaded.runs))

    def verify(self) -> None:
        """Check every stored byte, the run's structure, and the raw file that it points into.

        Raises:
            CorruptionError: names the first file at fault. Build the index again.

        Example:
            >>> coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree").verify()
        """
        self._view()  # This raises if the handle is closed.
        with self._adding, clear_errors(self._folder.path):
            run = self._load().runs[0].run
            verify_run(run)
            if raw := _raw_file(run):
                raw.confirm(run.summarizer, thorough=True)

    def stats(self) -> dict[str, Any]:
        """Describe the index.

        Returns:
            A dict that is ready for JSON: `kind`, `layout`, the `settings`, the raw file as
            `source`, `series`, `leaves`, `leaf_fill`, `index_bytes`, `series_bytes` for series
            that were copied, and `resident_bytes`, which is the part that searches keep in memory.

        Example:
            >>> tree = coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree", leaf_size=2)
            >>> tree.stats()["leaves"], tree.stats()["leaf_fill"]
            (2, 1.0)
        """
        view = self._view()
        run = view.runs[0].run
        raw = _raw_file(run)
        return {
            **view.settings.shown(),
            "materialized": view.summarizer.materialized,
            "source": raw.path if raw else None,
            "series": run.rows,
            "leaves": run.leaves,
            "leaf_fill": run.rows / max(1, run.leaves * view.settings.leaf_size),
            "index_bytes": run.description.size + total_bytes([self._folder.file(MANIFEST)]),
            "series_bytes": sum(log.size for log in run.logs),
            "resident_bytes": run.resident_bytes,
        }

    def close(self) -> None:
        """Release the files. Calling it again does nothing.

        Example:
            >>> coconut_lsm.CoconutTree.build(np.eye(4), "rows.tree").close()
        """
        with self._adding:
            self._loaded = None

    def __enter__(self: _Tree) -> _Tree:
        return self

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._folder.path!r}, length {self._length}>"

    def __reduce__(self) -> Any:
        raise TypeError(f"an open {self._kind} cannot be pickled. Open it in each process.")

    def _view(self) -> View:
        view = self._loaded
        if view is None:
            raise InputError(f"{self._folder.path} is closed. Open it again.")
        if raw := _raw_file(view.runs[0].run):
            raw.confirm(view.summarizer)
        return view


def _map_in_place(path: Any, length: int | None, channels: int) -> Array | None:
    """Map a file as an array, or return None if its rows cannot be read in place."""
    if channels == 1:
        return map_file(path, length)
    # If the file cannot be mapped, the ordinary reader tries it next, and explains any error.
    with contextlib.suppress(OSError, ValueError):
        file = inputs.path(path)
        if file.endswith(".npy"):
            array = np.load(file, "r")
            if array.ndim == 3:
                return cast(Array, array)
    return None


def _length_of(first: list[Any], channels: int) -> int:
    """Return the length of a source's series. `first` holds its first item, if it has any."""
    values = getattr(first[0], "values", first[0]) if first else []
    shape = inputs.numbers(values, "the source").shape
    if not shape or not shape[-1]:
        raise InputError("the source holds no series. Give `length` to build an empty index.")
    return inputs.length_of(shape, channels)


class CoconutTree(_StaticIndex):
    """A static index whose leaves are packed by count: balanced, contiguous and full.

    From `CoconutTree.build` or `CoconutTree.open`.
    """

    _kind = "tree"


class CoconutTrie(_StaticIndex):
    """A static index whose leaves are key prefixes. `fill_factor` has no effect on it.

    From `CoconutTrie.build` or `CoconutTrie.open`.
    """

    _kind = "trie"
