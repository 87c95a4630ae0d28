"""Signals that a file holds side by side, such as the leads of an ECG, as recordings."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from ...errors import InputError
from ..batch import Array, Batch
from ..source.file import Source, listed, shown
from ..source.options import checked_start
from .batches import from_signal
from .decoded import SignalChunk, stacked
from .sample_times import nanoseconds
from .traces import MAX_GAP, gap_blocks


@dataclass(frozen=True)
class Frames:
    """`count` frames from number `first` on. Each lead has a fixed number of samples in a frame."""

    first: int | Fraction
    count: int
    samples: Mapping[int, Array]


@dataclass(frozen=True)
class ParallelSignals:
    """`read` gives the frames of some leads, in order of time; frames left out are a gap.

    `rate` is frames a second, and `origin` the time of frame 0 in nanoseconds. `usual` is a lead
    that stands for the whole file: it alone is read unless others are asked for.
    """

    names: Sequence[str]
    read: Callable[[list[int]], Iterable[Frames]]
    rate: Fraction | None
    origin: int | None = None
    usual: int | None = None


def from_parallel_signals(source: Source, leads: ParallelSignals) -> Iterator[Batch]:
    """Give each lead as a recording, or with `--channels` several as one."""
    return from_signal(source, _pieces(source, leads), recording=True)


def start_in_nanoseconds(date: object) -> int | None:
    """Take a date with no zone as UTC. Anonymised records may be dated in any century."""
    try:
        start = checked_start(date, "the date")
    except InputError:
        return None
    return None if start is None else nanoseconds(start)


def _pieces(source: Source, leads: ParallelSignals) -> Iterator[SignalChunk]:
    given = leads.names
    names = [name if name and given.count(name) == 1 else str(n) for n, name in enumerate(given)]
    usual = 0 if len(names) == 1 else leads.usual
    picked = list(range(len(names))) if usual is None else [usual]
    if source.options.picks_channels:
        _refuse_shared_name(source, given)
        picked = source.channels(names)
    if not picked:
        return
    source.roles += [
        (name, "values" if n in picked else "left out") for n, name in enumerate(names)
    ]
    groups = {source.stem if n == usual else f"{source.stem}:{names[n]}": [n] for n in picked}
    if source.options.channels is not None and len(picked) > 1:
        groups = {source.stem: picked}
    ends = dict.fromkeys(groups, 0)
    for number, frames in enumerate(leads.read(picked)):
        in_frame = {lead: len(frames.samples[lead]) // frames.count for lead in picked}
        if not number:
            each = _described(names, in_frame, leads.rate)
            source.note(", ".join(each[:4]) + ", ..." * (len(each) > 4))
            if len(groups) == 1 < len(each):
                raise source.error(
                    f"channels must have one rate, but there are {', '.join(each)}. "
                    "Pick some with --channels."
                )
        for name, group in groups.items():
            values = stacked([frames.samples[lead] for lead in group])
            first, end = round(frames.first * in_frame[group[0]]), ends[name]
            clock = leads.origin, float((leads.rate or 0) * in_frame[group[0]]) or None
            if first < end:
                raise source.error(f"time runs backwards in {shown(name)}, at sample {end:,}.")
            if first - end <= MAX_GAP or source.options.resample:
                for hole in gap_blocks(values.shape[:-1], first - end):
                    yield SignalChunk.counted(name, hole, end, *clock)
                    end += hole.shape[-1]
            piece = SignalChunk.counted(name, values, first, *clock)
            yield piece if first == end else replace(piece, offset=first)
            ends[name] = first + values.shape[-1]


def _refuse_shared_name(source: Source, names: Sequence[str]) -> None:
    wanted = source.options.channels
    for word in () if wanted == "all" else wanted or [str(source.options.channel)]:
        alike = [n for n, name in enumerate(names) if name.casefold() == word.casefold()]
        if len(alike) > 1 and names.count(word) != 1 and not word.isdecimal():
            raise source.error(
                f"{len(alike)} channels are named {shown(word)}. Pick by number: "
                f"{' or '.join(map(str, alike))}."
            )


def _described(names: list[str], in_frame: dict[int, int], rate: Fraction | None) -> list[str]:
    """Give a phrase for each rate."""
    by_count: dict[int, list[str]] = {}
    for lead, count in in_frame.items():
        by_count.setdefault(count, []).append(names[lead])
    return [
        listed(own) + (f" at {float(rate * count):g} Hz" if rate else "")
        for count, own in by_count.items()
    ]
