"""`export`: everything live, to a file that `add` and other programs read."""

import os
from collections.abc import Iterator

import numpy as np

from .. import Batch, RecordingSnapshot, Snapshot, columns, inputs, internal
from ..errors import InputError
from ..internal import View
from ..kernels.layout import Array
from . import flags, indexes
from .flags import Args, Commands
from .terminal import counted, note, say
from .writers import WRITERS, Contents, Piece, save

_PIECE_VALUES = 1 << 21
_MOST_GAP_VALUES = 1 << 27  # that a .npy file spells out as NaN


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        export,
        "write the live series or recordings to a .npy, CSV or Parquet file",
        "beats.coconut beats.parquet",
        "ward.coconut bed-4.npy --among bed-4",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="the file to write")
    add("--format", choices=WRITERS, help="the format of the file (default: by its extension)")
    add("--among", action="append", metavar="NAME", help="only this recording; repeat for several")
    add("--overwrite", action="store_true", help="replace the file if it exists")
    flags.for_source(parser)


def export(args: Args) -> None:
    path = inputs.path(args.file)
    format = args.format or os.path.splitext(path)[1][1:].lower()
    if format not in WRITERS or args.file == "-":
        raise InputError(f"cannot write {args.file}. Name a .npy, .csv or .parquet file.")
    if os.path.lexists(path) and not (args.overwrite and os.path.isfile(path)):
        raise InputError(f"{args.file} exists. Choose another name, or for a file, --overwrite.")
    kind = indexes.stored(args.index).kind
    if os.path.dirname(os.path.realpath(path)) == os.path.realpath(inputs.path(args.index)):
        raise InputError(f"{args.file} is inside the index. Write it elsewhere.")
    indexes.refuse(args, kind, [] if kind == "recordings" else ["among"])
    with indexes.opened(args, kind) as index:
        if kind in indexes.TREES:
            source = index.stats()["source"]
            if source and os.path.exists(path) and os.path.samefile(source, path):
                raise InputError(f"{args.index} points into {args.file}. Choose another name.")
            contents = _of_tree(internal.view_of(index))
        elif kind == "series":
            contents = _of_series(index.snapshot())
        else:
            names = indexes.recording_names(index, args.among or index.recordings())
            if format == "npy" and len(names) > 1:
                raise InputError(
                    f"a .npy file holds one recording, not {len(names):,}. Pick one with --among, "
                    "or export to CSV or Parquet."
                )
            contents = _of_recordings(index.snapshot(), names, format == "npy")
        save(path, format, contents)
        clocked = kind == "recordings" and internal.view_of(index).clock
    say(f"Wrote {counted(contents.rows, contents.unit)} to {args.file}.")
    if format == "npy" and kind == "series":
        note("A .npy file has only the values. CSV and Parquet keep ids, times and labels too.")
    elif format == "npy" and clocked:
        note("A .npy file has only the values. CSV and Parquet keep times and rates too.")


def _of_series(snapshot: Snapshot) -> Contents:
    def piece(batch: Batch) -> Piece:
        fields = columns.fields_of(batch)
        keys = {
            column.singular: np.asarray(fields[column.name], object if column.is_text else None)
            for column in columns.COLUMNS
        }
        return Piece(keys, batch.values)

    def pieces() -> Iterator[Piece]:
        yield from map(piece, snapshot.scan())
        if not len(snapshot):
            view = internal.view_of(snapshot)
            no_values = np.empty((0, *view.settings.shape.array_shape))
            yield piece(Batch(no_values, **columns.empty_fields(view.clock)))

    return Contents(len(snapshot), "series", pieces)


def _of_tree(view: View) -> Contents:
    run, shape = view.runs[0].run, view.settings.shape
    order = np.argsort(run.read("ids") if run.rows else [])
    step = max(1, _PIECE_VALUES // shape.points)

    def pieces() -> Iterator[Piece]:
        for start in range(0, max(1, run.rows), step):
            rows = order[start : start + step]
            series = internal.join_groups(list(run.series(rows))) if len(rows) else np.empty(0)
            yield Piece(
                {"id": start + np.arange(len(rows))}, series.reshape(-1, *shape.array_shape)
            )

    return Contents(run.rows, "series", pieces)


def _of_recordings(snapshot: RecordingSnapshot, names: list[str], npy: bool) -> Contents:
    view, rates = internal.view_of(snapshot), internal.rates_of(snapshot)
    channels, timed = view.settings.channels, bool(view.clock) and not npy
    spans = _spans(snapshot, names, timed, npy)
    step, any_rate = max(1, _PIECE_VALUES // 8 // channels), any(name in rates for name in names)

    def piece(name: str, start: int, values: Array, times: Array | None) -> Piece:
        named, clock = np.array([name], object).repeat(len(values)), {}
        if times is not None:
            clock["time"] = times
            if any_rate:
                clock["rate"] = np.where(np.isnat(times), np.nan, rates.get(name, np.nan))
        return Piece({"recording": named, "step": start + np.arange(len(values))}, values, clock)

    def pieces() -> Iterator[Piece]:
        for name in names:
            for first, end in spans[name]:
                for start in range(first, end, step):
                    part = name, start, min(end, start + step)
                    times = snapshot.times(*part) if timed else None
                    yield piece(name, start, snapshot.get(*part).T, times)
        if not rows:
            none = np.empty((0, channels) if channels > 1 else 0)
            yield piece("", 0, none, np.empty(0, "datetime64[ns]") if timed else None)

    rows = sum(end - first for own in spans.values() for first, end in own)
    return Contents(rows, "sample", pieces)


def _spans(
    snapshot: RecordingSnapshot, names: list[str], timed: bool, npy: bool
) -> dict[str, list[list[int]]]:
    """The offsets to write. A file with no times can only keep offsets by having them all."""
    stored, sizes = internal.stored_spans(snapshot), snapshot.recordings()
    if timed:
        return {name: stored[name].tolist() for name in names}
    for name in names if npy else ():
        absent = sizes[name] - int(np.diff(stored[name]).sum())
        if absent * snapshot.settings["channels"] > _MOST_GAP_VALUES:
            raise InputError(
                f"{inputs.shown(name)} has {absent:,} samples in gaps or expired, which a .npy "
                "file would fill with NaN. Export to CSV or Parquet, which leave them out."
            )
    return {name: [[0, sizes[name]]] for name in names}
