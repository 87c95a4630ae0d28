"""The `motifs` and `discords` commands. A file is first loaded into a temporary index."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

from .. import Index, RecordingIndex, internal, open_recordings, plot
from .. import open as open_series
from ..errors import InputError
from ..messages import flag
from ..readers import Files
from . import flags, hit_rows, indexes
from .files import open_files
from .flags import Args, Commands
from .terminal import print_note, progress_callback

_RECORDING_FLAGS = ("exclusion", "among")
_FILE_FLAGS = ("recordings", "normalize", "input_format")  # besides the other flags for reading


def register(commands: Commands) -> None:
    _register(
        commands,
        motifs,
        "find repeated patterns: the closest pairs of series or windows",
        "ecg.npy --length 256 -k 3",
    )
    _register(
        commands,
        discords,
        "find anomalies: the series or windows that are farthest from their nearest neighbour",
        "taxi.csv --length 48",
    )


def _register(commands: Commands, run: Callable[[Args], None], summary: str, example: str) -> None:
    parser = flags.add_command(
        commands,
        run,
        summary,
        example,
        f"beats.coconut -k 5 --plot {run.__name__}.png",
        "ward.coconut --format csv",
        index=False,
    )
    add = parser.add_argument
    add("index", metavar="SOURCE", help="an index, a file, or - for standard input")
    add("-k", type=int, default=1, metavar="N", help="how many to find (default: 1)")
    add(
        "--length",
        type=int,
        metavar="N",
        help="for recordings: samples per window (default: the index's length, unless it is any)",
    )
    add(
        "--exclusion",
        type=int,
        metavar="N",
        help="for recordings: neighbours must be more than N samples apart (default: a quarter of "
        "a window)",
    )
    add(
        "--among",
        action="append",
        metavar="NAME",
        help="only this recording; repeat the flag for several",
    )
    flags.add_format_flag(parser, "json", "csv")
    add("--plot", metavar="FILE", help="draw the results to a .png, .svg or .pdf file")
    flags.add_resource_flags(parser, default_memory="1GB")
    group = parser.add_argument_group("if the source is a file")
    group.add_argument(
        "--recordings", action="store_true", default=None, help="read it as long signals"
    )
    flags.add_normalize_flag(group)
    flags.add_reading_flags(parser)


def motifs(args: Args) -> None:
    _mine(args, "motifs")


def discords(args: Args) -> None:
    _mine(args, "discords")


def _mine(args: Args, method: str) -> None:
    """Call the index's method of this name, and print the pairs that it finds."""
    if args.k < 1:
        raise InputError(f"-k must be 1 or more, not {args.k}.")
    if args.plot is not None:
        plot.check(args.plot)  # Fail before the mining, which may take long.
    is_file = not os.path.isdir(args.index)
    with _temporary_index(args) if is_file else _stored_index(args) as index:
        options = {}
        unit = " series"
        if isinstance(index, RecordingIndex):
            options = flags.given(args, ("length", "exclusion"))
            unit = " windows"
            if args.among:
                options["among"] = indexes.checked_recording_names(index, args.among)
        with progress_callback(method, unit) as progress:
            pairs = getattr(index, method)(args.k, progress=progress, **options)
        if not len(pairs):
            print_note(f"There are no {method}. Anything with a flat channel is left out.")
        elif args.plot is not None:
            pairs.plot(args.plot)
        if is_file and not internal.view_of(index).time_kind:
            # The file has no times, so these would only say when it was loaded.
            pairs.first.times = None
            pairs.second.times = None
    rows, fields = hit_rows.from_pairs(pairs)
    hit_rows.PRINTERS[args.format](rows, fields)


def _stored_index(args: Args) -> Any:
    kind = indexes.streaming_kind(args, "Name the file that it was built from.")
    reading_flags = flags.read_options(args).keys() - {"format"}  # --format is for the output.
    indexes.refuse_flags(args, kind, [*_FILE_FLAGS, *reading_flags])
    if kind == "series":
        indexes.refuse_flags(args, kind, [*_RECORDING_FLAGS, "length"])
    return indexes.open_index(args, kind)


@contextlib.contextmanager
def _temporary_index(args: Args) -> Iterator[Index | RecordingIndex]:
    with contextlib.closing(_open_file(args)) as file, _empty_index_for(args, file) as index:
        index.load(iter(file))
        yield index


def _open_file(args: Args) -> Files:
    """Open the file. With --length, it is read as signals unless it has series of that length."""
    options = flags.read_options(args)
    if not args.recordings:
        as_series = open_files([args.index], args.length, options)
        if args.length is None:
            return as_series
        if as_series.can_reread:
            with contextlib.suppress(InputError):
                as_series.peek()
                return as_series
    return open_files([args.index], args.length, options | {"recordings": True})


def _empty_index_for(args: Args, file: Files) -> Any:
    first = file.peek()
    settings = flags.given(args, ("memory", "threads", "normalize"))
    settings["channels"] = file.channels
    if first.recording is not None:
        if args.length is None:
            raise _length_needed(args)
        return open_recordings(None, args.length, **settings)
    for name in flags.given(args, _RECORDING_FLAGS):
        raise InputError(
            f"{flag(name)} is for recordings, and {args.index} was read as series. Leave it out, "
            "or use --recordings."
        )
    if len(first.values) == 1 and args.length is None:
        raise _length_needed(args)
    return open_series(None, first.values.shape[-1], **settings)


def _length_needed(args: Args) -> InputError:
    return InputError(
        f"{args.index} holds a signal, so give --length: the samples in a window, such as those "
        "of one beat or one day."
    )
