"""Read signals that a file stores side by side, such as the leads of an ECG, as recordings.

Such a file is a sequence of frames. A frame holds a fixed number of samples of each signal, and the
number may differ between signals.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from ...errors import InputError
from ...messages import Option
from ..batch import Array, Batch
from ..source.options import checked_start
from ..source.quoting import shown, shown_list
from ..source.source import Source
from .batches import from_signal
from .decoded import SignalChunk, stacked
from .gaps import MAX_GAP, nan_blocks
from .sample_times import nanoseconds

_MOST_REPORTED_RATES = 4


@dataclass(frozen=True)
class Frames:
    """`count` consecutive frames, from frame `first`. `samples` is keyed by signal number."""

    first: int | Fraction
    count: int
    samples: Mapping[int, Array]


@dataclass(frozen=True)
class ParallelSignals:
    """The signals of a file.

    Attributes:
        names: the name of each signal, which may be empty.
        read: given the numbers of some signals, yields their frames in time order. Frames that it
            leaves out are a gap.
        rate: frames per second.
        start: the time of frame 0, in nanoseconds.
        default: the only signal to read unless the caller asks for others. With None, all are read.
    """

    names: Sequence[str]
    read: Callable[[list[int]], Iterable[Frames]]
    rate: Fraction | None
    start: int | None = None
    default: int | None = None


def from_parallel_signals(source: Source, signals: ParallelSignals) -> Iterator[Batch]:
    """Yield each signal as a recording. With the option `channels`, they are joined as one."""
    return from_signal(source, _chunks(source, signals), recording=True)


def start_in_nanoseconds(date: object) -> int | None:
    """Convert the start date in a file's header. A date with no time zone is taken as UTC.

    A date that is out of range gives None, since anonymised records may be dated in any century.
    """
    try:
        start = checked_start(date, "the date")
    except InputError:
        return None
    return None if start is None else nanoseconds(start)


def _chunks(source: Source, signals: ParallelSignals) -> Iterator[SignalChunk]:
    names = _unique_names(signals.names)
    picked, recordings = _choose_recordings(source, signals, names)
    if not picked:
        return
    source.roles += [
        (name, "values" if number in picked else "left out") for number, name in enumerate(names)
    ]
    sizes = dict.fromkeys(recordings, 0)
    for position, frames in enumerate(signals.read(picked)):
        per_frame = {number: len(frames.samples[number]) // frames.count for number in picked}
        if position == 0:
            rates = _describe_rates(names, per_frame, signals.rate)
            _report_rates(source, rates, must_agree=len(recordings) == 1)
        for name, channels in recordings.items():
            values = stacked([frames.samples[number] for number in channels])
            samples_per_frame = per_frame[channels[0]]
            rate = float(signals.rate * samples_per_frame) if signals.rate else 0.0
            offset = round(frames.first * samples_per_frame)
            chunk = SignalChunk.counted(name, values, offset, signals.start, rate or None)
            yield from _with_gap_before(source, chunk, offset, sizes[name], signals.start)
            sizes[name] = offset + values.shape[-1]


def _unique_names(names: Sequence[str]) -> list[str]:
    """Replace each empty or repeated name with the number of its signal."""
    return [
        name if name and names.count(name) == 1 else str(number)
        for number, name in enumerate(names)
    ]


def _choose_recordings(
    source: Source, signals: ParallelSignals, names: list[str]
) -> tuple[list[int], dict[str, list[int]]]:
    """Return the signals to read, and the name and the signals of each recording."""
    default = 0 if len(names) == 1 else signals.default
    if source.options.picks_channels:
        _refuse_ambiguous_name(source, signals.names)
        picked = source.pick_channels(names)
    else:
        picked = list(range(len(names))) if default is None else [default]
    if source.options.channels is not None and len(picked) > 1:
        return picked, {source.stem: picked}
    recordings = {}
    for number in picked:
        name = source.stem if number == default else f"{source.stem}:{names[number]}"
        recordings[name] = [number]
    return picked, recordings


def _with_gap_before(
    source: Source, chunk: SignalChunk, offset: int, size: int, signal_start: int | None
) -> Iterator[SignalChunk]:
    """Yield a chunk that starts at `offset`, in a recording that has `size` samples so far.

    A short gap before the chunk is filled with NaN. After a long one, the chunk carries its offset.
    """
    gap = offset - size
    if gap < 0:
        raise source.error(f"time runs backwards in {shown(chunk.name)}, at sample {size:,}.")
    if gap > MAX_GAP and not source.options.resample:
        yield replace(chunk, offset=offset)
        return
    for block in nan_blocks(chunk.values.shape[:-1], gap):
        yield SignalChunk.counted(chunk.name, block, size, signal_start, chunk.rate)
        size += block.shape[-1]
    yield chunk


def _refuse_ambiguous_name(source: Source, names: Sequence[str]) -> None:
    """Refuse to pick a channel by a name that several signals have."""
    if source.options.channels == "all":
        return
    for word in source.options.channels or [str(source.options.channel)]:
        matches = [n for n, name in enumerate(names) if name.casefold() == word.casefold()]
        has_one_exact_match = names.count(word) == 1
        if len(matches) > 1 and not has_one_exact_match and not word.isdecimal():
            raise source.error(
                f"{len(matches)} channels are named {shown(word)}. Pick by number: "
                f"{' or '.join(map(str, matches))}."
            )


def _describe_rates(
    names: list[str], samples_per_frame: dict[int, int], frame_rate: Fraction | None
) -> list[str]:
    """Return a phrase for each sample rate, such as "'I', 'II' at 360 Hz"."""
    names_by_count: dict[int, list[str]] = {}
    for number, count in samples_per_frame.items():
        names_by_count.setdefault(count, []).append(names[number])
    return [
        f"{shown_list(group)} at {float(frame_rate * count):g} Hz"
        if frame_rate
        else shown_list(group)
        for count, group in names_by_count.items()
    ]


def _report_rates(source: Source, rates: list[str], *, must_agree: bool) -> None:
    reported = rates[:_MOST_REPORTED_RATES]
    if len(rates) > len(reported):
        reported.append("...")
    source.note(", ".join(reported))
    if must_agree and len(rates) > 1:
        raise source.error(
            f"channels must have one rate, but there are {', '.join(rates)}. Pick some with ",
            Option("channels"),
            ".",
        )
