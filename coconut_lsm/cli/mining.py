"""`motifs` and `discords`: of an index, or of a file, through a temporary index."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from .. import Index, RecordingIndex, internal, open_recordings, plot
from .. import open as open_series
from ..errors import InputError
from ..messages import flag
from ..readers import Files
from . import flags, hit_rows, indexes
from .files import open_files
from .flags import Args, Commands
from .terminal import advancing, note

_OF_RECORDINGS = ("exclusion", "among")
_OF_FILES = ("recordings", "normalize")


def register(commands: Commands) -> None:
    for run, summary, examples in (
        (motifs, "find what repeats: the closest pairs", ["ecg.npy --length 256 -k 3"]),
        (discords, "find anomalies: what is least like anything else", ["taxi.csv --length 48"]),
    ):
        examples += [f"beats.coconut -k 5 --plot {run.__name__}.png", "ward.coconut --format csv"]
        parser = flags.command(commands, run, summary, *examples, index=False)
        add = parser.add_argument
        add("index", metavar="SOURCE", help="an index, a file, or - for standard input")
        add("-k", type=int, default=1, metavar="N", help="how many to find (default: 1)")
        add(
            "--length",
            type=int,
            metavar="N",
            help="recordings: samples in a window (default: the index's, unless that is any)",
        )
        add(
            "--exclusion",
            type=int,
            metavar="N",
            help="recordings: neighbours lie over N samples apart (default: a quarter of a window)",
        )
        add("--among", action="append", metavar="NAME", help="this recording; repeat for several")
        flags.for_output(parser, "json", "csv")
        add("--plot", metavar="FILE", help="draw them to a .png, .svg or .pdf file")
        flags.for_resources(parser, "1GB")
        group = parser.add_argument_group("for a file")
        group.add_argument(
            "--recordings", action="store_true", default=None, help="read it as long signals"
        )
        flags.for_normalizing(group)
        flags.for_reading(parser)


def motifs(args: Args) -> None:
    _mine(args, "motifs")


def discords(args: Args) -> None:
    _mine(args, "discords")


def _mine(args: Args, question: str) -> None:
    if args.k < 1:
        raise InputError(f"-k must be 1 or more, not {args.k}.")
    if args.plot is not None:
        plot.check(args.plot)  # before the work, which may be long
    stored = os.path.isdir(args.index)
    with _stored(args) if stored else _temporary(args) as index:
        options, unit = {}, " series"
        if isinstance(index, RecordingIndex):
            options, unit = flags.given(args, ("length", "exclusion")), " windows"
            if args.among:
                options["among"] = indexes.recording_names(index, args.among)
        with advancing(question, unit) as progress:
            pairs = getattr(index, question)(args.k, progress=progress, **options)
        if not len(pairs):
            note(f"There are no {question}: what has a flat channel takes no part.")
        elif args.plot is not None:
            pairs.plot(args.plot)
        if not stored and not internal.view_of(index).clock:  # they are only when the file was read
            pairs.first.times = pairs.second.times = None
    hit_rows.SHOW[args.format](*hit_rows.of_pairs(pairs))


def _stored(args: Args) -> Any:
    kind = indexes.kind_among(args, indexes.STREAMING, "Name the file that it was built from.")
    of_files = [*_OF_FILES, "input_format", *flags.read_options(args).keys() - {"format"}]
    indexes.refuse(args, kind, of_files + [*_OF_RECORDINGS, "length"] * (kind == "series"))
    return indexes.opened(args, kind)


@contextlib.contextmanager
def _temporary(args: Args) -> Iterator[Index | RecordingIndex]:
    with contextlib.closing(_read(args)) as read:
        settings = flags.given(args, ("memory", "threads", "normalize"))
        settings["channels"] = read.channels
        index: Index | RecordingIndex
        if read.peek().recording is None:
            for name in flags.given(args, _OF_RECORDINGS):
                raise InputError(
                    f"{flag(name)} is for recordings, and {args.index} was read as series. Leave "
                    "it out, or use --recordings."
                )
            if len(read.peek().values) == 1 and args.length is None:
                raise _needs_length(args)
            index = open_series(None, read.peek().values.shape[-1], **settings)
        elif args.length is None:
            raise _needs_length(args)
        else:
            index = open_recordings(None, args.length, **settings)
        with index:
            index.load(iter(read))
            yield index


def _read(args: Args) -> Files:
    """With --length, a file that does not hold series of that length holds signals."""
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


def _needs_length(args: Args) -> InputError:
    return InputError(
        f"{args.index} holds a signal, so give --length: the samples in a window, such as those "
        "of one beat or one day."
    )
