"""`export`: everything live, to a file that `add` and other programs read."""

import os
from collections.abc import Iterator

import numpy as np

from .. import RecordingSnapshot, Snapshot, inputs, internal
from ..errors import InputError
from ..internal import View
from ..kernels.layout import Array
from . import flags, indexes
from .flags import Args, Commands
from .terminal import counted, note, say
from .writers import WRITERS, Contents, Piece, save

_PIECE_VALUES = 1 << 21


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
            contents = _of_recordings(index.snapshot(), names)
        save(path, format, contents)
    say(f"Wrote {counted(contents.rows, contents.unit)} to {args.file}.")
    if format == "npy" and kind == "series":
        note("A .npy file has only the values. CSV and Parquet keep ids, times and labels too.")


def _of_series(snapshot: Snapshot) -> Contents:
    def pieces() -> Iterator[Piece]:
        for batch in snapshot.scan():
            keys = {"id": np.asarray(batch.ids), "time": np.asarray(batch.times)}
            yield Piece(keys | {"label": np.array(batch.labels, object)}, batch.values)
        if not len(snapshot):
            none = np.empty(0, np.int64)
            keys = {"id": none, "time": internal.view_of(snapshot).clock.show(none)}
            yield Piece(keys | {"label": none.astype(object)}, np.empty((0, snapshot.length)))

    return Contents(len(snapshot), "series", pieces)


def _of_tree(view: View) -> Contents:
    run, length = view.runs[0].run, view.settings.length
    order, step = np.argsort(run.read("ids")), max(1, _PIECE_VALUES // length)

    def pieces() -> Iterator[Piece]:
        for start in range(0, max(1, run.rows), step):
            rows = order[start : start + step]
            groups = list(run.series(rows))
            dtype = np.result_type(*{values.dtype for _, values in groups} or [np.float64])
            series = np.empty((len(rows), length), dtype)
            for which, values in groups:
                series[which] = values
            yield Piece({"id": start + np.arange(len(rows))}, series)

    return Contents(run.rows, "series", pieces)


def _of_recordings(snapshot: RecordingSnapshot, names: list[str]) -> Contents:
    sizes, step = snapshot.recordings(), _PIECE_VALUES // 8

    def piece(name: str, start: int, values: Array) -> Piece:
        named = np.array([name], object).repeat(len(values))
        return Piece({"recording": named, "step": start + np.arange(len(values))}, values)

    def pieces() -> Iterator[Piece]:
        for name in names:
            for start in range(0, sizes[name], step):
                yield piece(name, start, snapshot.get(name, start, start + step))
        if not names:
            yield piece("", 0, np.empty(0))

    return Contents(sum(sizes[name] for name in names), "sample", pieces)
