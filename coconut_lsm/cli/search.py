"""`search`: the queries of a file, and their hits as a table, JSON, CSV or a picture."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import Hits, inputs, internal, plot
from ..errors import InputError
from ..internal import Settings
from ..readers.stations import same_rate
from . import flags, hit_rows, indexes, queries
from .flags import Args, Commands
from .queries import Queries
from .terminal import note, progress_bar

_QUERIES_A_CALL = 128
_OF_RECORDINGS = ("exclusion", "index_channels", "length")
_FOREIGN = {"series": _OF_RECORDINGS, "recordings": ("last", "label", "leaves")}
_FOREIGN_TO_TREES = ("since", "until", "last", "label", "among", *_OF_RECORDINGS)


def register(commands: Commands) -> None:
    parser = flags.command(
        commands,
        search,
        "find the nearest matches of each query in a file, in any kind of index",
        "beats.coconut query.csv -k 5 --plot hits.png",
        "beats.coconut query.csv -k 5 --label normal --since 2024-03-01 --dtw 0.05",
        "beats.coconut queries.npy --radius 2.5 --limit 100 --format json",
        "quakes.coconut template.mseed --correlation 0.7 --since 2010-05-27 --format csv",
        "quakes.coconut vertical.npy -k 5 --index-channels 0",
    )
    add = parser.add_argument
    add("file", metavar="QUERIES", help="a file of one query or many, or - for standard input")
    either = parser.add_mutually_exclusive_group().add_argument
    either("-k", type=int, metavar="N", help="how many hits for each query (default: 1)")
    either("--radius", type=float, metavar="R", help="every hit within this distance instead")
    either(
        "--correlation",
        type=float,
        metavar="R",
        help="every hit with at least this Pearson correlation instead, from -1 to 1",
    )
    add("--limit", type=int, metavar="N", help="with --radius or --correlation: only the nearest N")
    add(
        "--skip-flat",
        action="store_true",
        default=None,
        help="leave out what has a flat channel; --correlation implies it",
    )
    add(
        "--dtw",
        type=_band,
        metavar="BAND",
        help="warp within this many points (13), or this share of the length (0.05)",
    )
    add("--leaves", type=int, metavar="N", help="an approximate answer, from N leaves a run")
    add(
        "--exclusion",
        type=int,
        metavar="N",
        help="recordings: keep hits over N samples apart (default: a quarter of the query)",
    )
    add(
        "--index-channels",
        metavar="0,2",
        help="recordings: which of the index's channels the query has, counted from 0",
    )
    add(
        "--length",
        type=int,
        metavar="N",
        help="recordings: points in a query, where the file does not say (default: the index's)",
    )
    flags.for_output(parser, "json", "csv")
    add("--plot", metavar="FILE", help="draw the hits to a .png, .svg or .pdf file")
    flags.for_resources(parser)
    flags.for_source(parser)
    add = parser.add_argument_group("filters").add_argument
    add("--since", metavar="TIME", help="from this time on: ISO 8601, or an integer")
    add("--until", metavar="TIME", help="before this time")
    add("--last", type=int, metavar="N", help="the N newest series")
    add("--label", action="append", metavar="TEXT", help="with this label; repeat for several")
    add(
        "--among",
        action="append",
        metavar="WHICH",
        help="these ids (3,17,42) or this recording; repeat for several",
    )
    flags.for_reading(parser)


def _band(text: str) -> int | float:
    try:
        return int(text) if flags.is_integer(text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither points, such as 13, nor a share of the length, such as 0.05"
        ) from None


def search(args: Args) -> None:
    stored = indexes.stored(args.index)
    kind = stored.kind
    _check_flags(args, stored)
    if args.plot is not None:
        plot.check(args.plot)  # before the search, which may be long
    found: list[hit_rows.Hit] = []
    panels: list[plot.Panel] = []
    with indexes.opened(args, kind) as index, progress_bar("searching", " queries") as shown:
        options, done = _options(args, stored, index), 0
        for hits in _answers(args, stored, index, options):
            found += hit_rows.rows(hits, done)
            if args.plot is not None and done < plot.MOST_QUERIES:
                panels += internal.hit_panels(hits, done)
            count = 1 if hits.ids.ndim == 1 else len(hits)
            done += count
            shown.update(count)
    if args.plot is not None:
        plot.draw(panels[: plot.MOST_QUERIES], inputs.path(args.plot))
        if done > plot.MOST_QUERIES:
            note(f"{args.plot} shows the first {plot.MOST_QUERIES} of {done:,} queries.")
    fields = hit_rows.WINDOW_FIELDS if kind == "recordings" else hit_rows.SERIES_FIELDS
    hit_rows.SHOW[args.format](found, fields)


def _check_flags(args: Args, stored: Settings) -> None:
    indexes.refuse(args, stored.kind, _FOREIGN.get(stored.kind, _FOREIGN_TO_TREES))
    threshold = next(iter(flags.given(args, ("radius", "correlation"))), None)
    if threshold is None and args.limit is not None:
        raise InputError(
            "--limit goes with --radius or --correlation. For the N nearest, use -k N."
        )
    if threshold and args.leaves is not None:
        raise InputError(f"--leaves goes with -k. A search by --{threshold} is always exact.")
    if args.correlation is None:
        return
    if not -1 <= args.correlation <= 1:
        raise InputError(f"--correlation must be from -1 to 1, not {args.correlation:g}.")
    if args.dtw:
        raise InputError(
            "--correlation cannot be used with --dtw. Leave --dtw out, or use --radius."
        )
    if not stored.normalize:
        raise InputError(
            f"--correlation compares shapes, and {args.index} was created with --no-normalize. "
            "Use --radius."
        )


def _options(args: Args, stored: Settings, index: Any) -> dict[str, Any]:
    options = flags.given(args, ("k", "radius", "correlation", "limit", "dtw", "leaves"))
    options |= flags.given(args, ("exclusion", "skip_flat", "last", "label"))
    for name, text in flags.given(args, ("since", "until")).items():
        options[name] = indexes.moment(index, name, text)
    if args.among and stored.kind == "recordings":
        options["among"] = indexes.recording_names(index, args.among)
    elif args.among:
        options["among"] = flags.ids(args.among)
    if args.index_channels is not None:
        options["channels"] = _index_channels(args.index_channels, stored.channels)
    return options


def _index_channels(text: str, count: int) -> list[int]:
    chosen = [int(word) if flags.is_integer(word.strip()) else -1 for word in text.split(",")]
    if len(set(chosen) & set(range(count))) < len(chosen):
        raise InputError(
            f"--index-channels cannot be {inputs.shown(text)}. Give numbers from 0 to {count - 1}, "
            "each once, with commas between."
        )
    return chosen


def _answers(args: Args, stored: Settings, index: Any, options: dict[str, Any]) -> Iterator[Hits]:
    # In one call on recordings, a query that runs out of matches would cut the others short.
    step = 1 if stored.kind == "recordings" else _QUERIES_A_CALL
    channels, done = len(options.get("channels", range(stored.channels))), 0
    for some in queries.of_file(args, stored, channels):
        if some.rate and stored.kind == "recordings":
            _warn_of_other_rates(args, some, internal.rates_of(index))
        if args.correlation is not None:
            _refuse_flat(args, some, done)
        done += len(some.values)
        for start in range(0, len(some.values), step):
            if args.radius is None and args.correlation is None:
                yield index.search(some.values[start : start + step], **options)
            else:
                yield from index.search_within(some.values[start : start + step], **options)


def _warn_of_other_rates(args: Args, query: Queries, rates: dict[str, float]) -> None:
    assert query.rate
    others = {
        rates[name]: name
        for name in reversed(args.among or rates)
        if name in rates and not same_rate(rates[name], query.rate)
    }
    for rate, name in others.items():
        points = round((query.values.shape[-1] - 1) * rate / query.rate) + 1
        note(
            f"warning: {args.file} has a rate of {query.rate:g} Hz, but {inputs.shown(name)} has "
            f"{rate:g} Hz, and they are compared sample by sample. Resample the file to that "
            "rate; or, to within half a sample, use "
            f"--resample {points}{' in place of --rate' * (args.rate is not None)}."
        )


def _refuse_flat(args: Args, some: Queries, first: int) -> None:
    for row, channel in np.argwhere((some.values == some.values[..., :1]).all(axis=-1)):
        part = f"channel {channel} of " * (some.values.shape[1] > 1)
        raise InputError(
            f"{args.file}: {part}query {first + row} is flat, so it has no correlation. "
            "Use -k or --radius."
        )
