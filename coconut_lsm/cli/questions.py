"""What `search` and `watch` both ask: the flags that say what a match is, and their queries."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import inputs, internal
from ..errors import InputError
from ..internal import Settings
from ..readers import Batch, read_queries
from ..timestamps import same_rate
from . import flags
from .flags import Args
from .terminal import note

OF_RECORDINGS = ("exclusion", "index_channels", "length")


def for_matching(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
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


def for_choosing(filters: argparse._ArgumentGroup) -> None:
    add = filters.add_argument
    add("--label", action="append", metavar="TEXT", help="with this label; repeat for several")
    add(
        "--among",
        action="append",
        metavar="WHICH",
        help="these ids (3,17,42) or this recording; repeat for several",
    )


def _band(text: str) -> int | float:
    try:
        return int(text) if flags.is_integer(text) else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither points, such as 13, nor a share of the length, such as 0.05"
        ) from None


def check_correlation(args: Args, stored: Settings) -> None:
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


def options(args: Args, stored: Settings) -> dict[str, Any]:
    chosen = flags.given(args, ("radius", "correlation", "dtw", "exclusion", "skip_flat", "label"))
    if args.among:
        chosen["among"] = args.among if stored.kind == "recordings" else flags.ids(args.among)
    if args.index_channels is not None:
        chosen["channels"] = _index_channels(args.index_channels, stored.channels)
    return chosen


def _index_channels(text: str, count: int) -> list[int]:
    chosen = [int(word) if flags.is_integer(word.strip()) else -1 for word in text.split(",")]
    if len(set(chosen) & set(range(count))) < len(chosen):
        raise InputError(
            f"--index-channels cannot be {inputs.shown(text)}. Give numbers from 0 to {count - 1}, "
            "each once, with commas between."
        )
    return chosen


def of_file(args: Args, stored: Settings, index: Any, options: dict[str, Any]) -> Iterator[Batch]:
    """The file's queries, checked against the index and the threshold."""
    channels, done = len(options.get("channels", range(stored.channels))), 0
    read_options = flags.read_options(args, stored.channels)
    recordings = None
    if stored.kind == "recordings":
        recordings = args.among or list(index.recordings())
        read_options |= flags.given(args, ["length"])
    batches = read_queries(
        args.file,
        read_options,
        note,
        index_length=stored.length,
        channels=channels,
        channels_chosen=bool(args.index_channels),
        recordings=recordings,
    )
    for some in batches:
        if some.rate and stored.kind == "recordings":
            _warn_of_other_rates(args, some, internal.rates_of(index))
        if args.correlation is not None:
            _refuse_flat(args, some, done)
        done += len(some.values)
        yield some


def _warn_of_other_rates(args: Args, query: Batch, rates: dict[str, float]) -> None:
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


def _refuse_flat(args: Args, some: Batch, first: int) -> None:
    for row, channel in np.argwhere((some.values == some.values[..., :1]).all(axis=-1)):
        part = f"channel {channel} of " * (some.values.shape[1] > 1)
        raise InputError(
            f"{args.file}: {part}query {first + row} is flat, so it has no correlation. "
            f"Use {'-k or ' * ('k' in args)}--radius."
        )
