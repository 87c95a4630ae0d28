"""The `export` command: write an index's live data to a file that other programs can read.

This module reads the index as chunks of rows. `export_formats.py` writes them.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import Batch, RecordingSnapshot, Snapshot, columns, inputs, internal
from ..errors import InputError
from ..internal import View
from ..kernels.layout import Array
from . import flags, indexes
from .export_formats import WRITERS, Contents, RowChunk, save
from .flags import Args, Commands
from .terminal import counted, print_line, print_note

_VALUES_PER_CHUNK = 1 << 21
_MOST_GAP_VALUES = 1 << 27  # the most NaN values that may fill the gaps in a .npy file


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        export,
        "write the live series or recordings to a .npy, CSV or Parquet file",
        "beats.coconut beats.parquet",
        "ward.coconut bed-4.npy --among bed-4",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="the file to write")
    add("--format", choices=WRITERS, help="the format of the file (default: from its extension)")
    add(
        "--among",
        action="append",
        metavar="NAME",
        help="only this recording; repeat the flag for several",
    )
    add("--overwrite", action="store_true", help="replace the file if it exists")
    flags.add_source_flag(parser)


def export(args: Args) -> None:
    path = inputs.path(args.file)
    format = args.format or os.path.splitext(path)[1][1:].lower()
    if format not in WRITERS or args.file == "-":
        raise InputError(f"cannot write {args.file}. Name a .npy, .csv or .parquet file.")
    if os.path.lexists(path) and not (args.overwrite and os.path.isfile(path)):
        raise InputError(f"{args.file} exists. Choose another name, or for a file, --overwrite.")
    kind = indexes.stored_settings(args.index).kind
    if os.path.dirname(os.path.realpath(path)) == os.path.realpath(inputs.path(args.index)):
        raise InputError(f"{args.file} is inside the index. Write it elsewhere.")
    if kind != "recordings":
        indexes.refuse_flags(args, kind, ["among"])
    with indexes.open_index(args, kind) as index:
        contents = _contents(args, index, kind, format)
        save(path, format, contents)
        has_sample_times = kind == "recordings" and internal.view_of(index).time_kind
    print_line(f"Wrote {counted(contents.rows, contents.unit)} to {args.file}.")
    if format == "npy" and (kind == "series" or has_sample_times):
        omitted = "ids, times and labels" if kind == "series" else "times and rates"
        print_note(f"A .npy file has only the values. CSV and Parquet keep {omitted} too.")


def _contents(args: Args, index: Any, kind: str, format: str) -> Contents:
    if kind == "series":
        return _series_contents(index.snapshot())
    if kind in indexes.TREES:
        source = index.stats()["source"]
        path = inputs.path(args.file)
        if source and os.path.exists(path) and os.path.samefile(source, path):
            raise InputError(f"{args.index} points into {args.file}. Choose another name.")
        return _tree_contents(internal.view_of(index))
    names = indexes.checked_recording_names(index, args.among or index.recordings())
    if format == "npy" and len(names) > 1:
        raise InputError(
            f"a .npy file holds one recording, not {len(names):,}. Pick one with --among, "
            "or export to CSV or Parquet."
        )
    return _recording_contents(index.snapshot(), names, is_npy=format == "npy")


def _series_contents(snapshot: Snapshot) -> Contents:
    def chunk(batch: Batch) -> RowChunk:
        fields = columns.fields_of(batch)
        keys = {
            column.singular: np.asarray(fields[column.name], object if column.is_text else None)
            for column in columns.COLUMNS
        }
        return RowChunk(keys, batch.values)

    def chunks() -> Iterator[RowChunk]:
        yield from map(chunk, snapshot.scan())
        if not len(snapshot):
            view = internal.view_of(snapshot)
            no_values = np.empty((0, *view.settings.shape.array_shape))
            yield chunk(Batch(no_values, **columns.empty_fields(view.time_kind)))

    return Contents(len(snapshot), "series", chunks)


def _tree_contents(view: View) -> Contents:
    """Read a static tree in order of id. It is a single run, whose ids count from 0."""
    run = view.runs[0].run
    shape = view.settings.shape
    rows_by_id = np.argsort(run.read("ids") if run.rows else [])
    step = max(1, _VALUES_PER_CHUNK // shape.points)

    def chunks() -> Iterator[RowChunk]:
        for first_id in range(0, max(1, run.rows), step):
            rows = rows_by_id[first_id : first_id + step]
            series = internal.join_groups(list(run.series(rows))) if len(rows) else np.empty(0)
            ids = first_id + np.arange(len(rows))
            yield RowChunk({"id": ids}, series.reshape(-1, *shape.array_shape))

    return Contents(run.rows, "series", chunks)


def _recording_contents(snapshot: RecordingSnapshot, names: list[str], is_npy: bool) -> Contents:
    """Read recordings with one row per sample."""
    view = internal.view_of(snapshot)
    channels = view.settings.channels
    rates = internal.rates_of(snapshot)
    with_times = bool(view.time_kind) and not is_npy
    with_rates = any(name in rates for name in names)
    spans = _spans_to_write(snapshot, names, with_times, is_npy)
    row_count = sum(end - first for name in names for first, end in spans[name])
    step = max(1, _VALUES_PER_CHUNK // 8 // channels)

    def chunk(name: str, start: int, values: Array, times: Array | None) -> RowChunk:
        keys = {
            "recording": np.array([name], object).repeat(len(values)),
            "step": start + np.arange(len(values)),
        }
        timing = {}
        if times is not None:
            timing["time"] = times
            if with_rates:
                timing["rate"] = np.where(np.isnat(times), np.nan, rates.get(name, np.nan))
        return RowChunk(keys, values, timing)

    def chunks() -> Iterator[RowChunk]:
        for name in names:
            for first, end in spans[name]:
                for start in range(first, end, step):
                    stop = min(end, start + step)
                    times = snapshot.times(name, start, stop) if with_times else None
                    yield chunk(name, start, snapshot.get(name, start, stop).T, times)
        if not row_count:
            no_values = np.empty((0, channels) if channels > 1 else 0)
            no_times = np.empty(0, "datetime64[ns]") if with_times else None
            yield chunk("", 0, no_values, no_times)

    return Contents(row_count, "sample", chunks)


def _spans_to_write(
    snapshot: RecordingSnapshot, names: list[str], with_times: bool, is_npy: bool
) -> dict[str, list[list[int]]]:
    """Return the `[first, end)` offsets to write, for each recording.

    A file with times leaves out gaps and expired samples. A file without times must include them,
    as NaN, or else the samples after them would be read back at the wrong offsets.
    """
    stored = internal.stored_spans(snapshot)
    if with_times:
        return {name: stored[name].tolist() for name in names}
    sizes = snapshot.recordings()
    for name in names:
        absent = sizes[name] - int(np.diff(stored[name]).sum())
        if is_npy and absent * snapshot.settings["channels"] > _MOST_GAP_VALUES:
            raise InputError(
                f"{inputs.shown(name)} has {absent:,} samples in gaps or expired, which a .npy "
                "file would fill with NaN. Export to CSV or Parquet, which leave them out."
            )
    return {name: [[0, sizes[name]]] for name in names}
