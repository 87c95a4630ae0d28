"""Joins the components of seismic stations, trace by trace, into the channels of recordings."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import count

import numpy as np

from ...timestamps import same_rate
from ..batch import Batch
from ..source.file import Source, listed, shown
from .timeline import Timeline, name_at, nanoseconds, sample_time

JOIN_SAMPLES = 1 << 17  # the most of one component that is aligned at a time

_FIRST_COMPONENTS = "ZNE"

Ids = Sequence[str | None]  # the trace id of each channel; None where a sensor lacks it


class Component(Batch):
    """Samples of one trace, with their `start` and `rate`. `recording` is the trace's id."""


def is_channel(id_: str, wanted: str, ids: Sequence[str]) -> bool:
    """`wanted` is a place among `ids`, or a pattern of the id, its channel or its component."""
    if wanted.isdecimal():
        return ids.index(id_) == int(wanted)
    return any(fnmatchcase(name, wanted.upper()) for name in (id_, id_.split(".")[-1], id_[-1]))


def sensors_of(ids: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(id_[:-1] for id_ in ids))


def sensors_in(recording: str) -> list[str]:
    """The sensors that a recording is named after, in the order of its channels."""
    return recording.partition("@")[0].split("+")


def in_order(ids: Iterable[str], sensors: Sequence[str] = ()) -> list[str]:
    """Sort trace ids by sensor, as listed or else by id, and then as Z, N, E and the others."""

    def key(id_: str) -> tuple[int, str, int, str]:
        sensor, component = id_[:-1], id_[-1]
        place = [*sensors, sensor].index(sensor)
        return place, sensor, (_FIRST_COMPONENTS + component).index(component), component

    return sorted(ids, key=key)


class Stations(Timeline):
    """Takes components in any order. A sensor is those whose ids differ in the last letter."""

    def __init__(self) -> None:
        super().__init__()
        self._rates: dict[str, set[float]] = {}

    def take(self, trace: Batch) -> None:
        assert trace.recording and trace.rate
        id_ = trace.recording.partition("@")[0]
        self._rates.setdefault(id_, set()).add(trace.rate)
        for at in range(0, len(trace.values), JOIN_SAMPLES):
            start = sample_time(nanoseconds(trace.start), at, trace.rate)
            values = trace.values[at : at + JOIN_SAMPLES]
            part = Batch(values, recording=id_, start=start, rate=trace.rate)
            self.add(id_, nanoseconds(start), part)

    def recordings(self, source: Source) -> dict[str, Ids]:
        """Name the recordings that `--channels` asks for, and check that each can be joined."""
        found = self._chosen(source) if self.names else {}
        for name, ids in found.items():
            present = list(filter(None, ids))
            if len(set(present)) < len(present):
                raise source.error(f"--channels picks one of {listed(present)} twice.")
            rates = [self._rates[id_] for id_ in present]
            if not any(
                all(any(same_rate(rate, other) for other in others) for others in rates)
                for rate in rates[0]
            ):
                each = ", ".join(f"{id_} at {max(self._rates[id_]):g} Hz" for id_ in present)
                raise source.error(
                    f"channels must have one rate, but there are {each}. Pick some with --channels."
                )
            if source.index_channels not in (None, len(ids)):
                raise source.error(
                    f"{shown(name)} has {listed(present)}, but the index has channels="
                    f"{source.index_channels}. Give the files of all its components at once, "
                    "or name those to read with --channels."
                )
        return found

    def _chosen(self, source: Source) -> dict[str, Ids]:
        ids, wanted = list(self.names), source.options.channels
        sensors: dict[str, list[str]] = {id_[:-1]: [] for id_ in ids}
        for id_ in in_order(ids):
            sensors[id_[:-1]].append(id_)
        if not isinstance(wanted, tuple):
            return {_name(own): own for own in sensors.values()}

        def picked(among: list[str]) -> list[str | None]:
            found = ([id_ for id_ in among if is_channel(id_, word, ids)] for word in wanted)
            return [id_ or None for matches in found for id_ in matches or [""]]

        for word in wanted:
            if not any(is_channel(id_, word, ids) for id_ in ids):
                raise source.error(f"there is no channel {word!r}. --channels takes {listed(ids)}.")
        chosen = [own for own in map(picked, sensors.values()) if any(own)]
        if not any(map(all, chosen)):  # the channels of several sensors, as one recording
            chosen = [picked(ids)]
            if len(chosen[0]) > len(wanted):
                raise source.error(
                    f"no sensor has all of {listed(wanted)}. To join channels of several sensors, "
                    f"give --channels whole ids from {listed(ids)}."
                )
        return {_name(own): own for own in chosen}

    def joined(self, name: str, ids: Ids) -> Iterator[Batch]:
        """Give a recording in time order. What does not fit in it follows, as `name@time`."""
        traces, title = self.ordered(filter(None, ids)), name
        with ExitStack() as stack:
            for turn in count(1):
                misfits, earliest = stack.enter_context(Timeline()), None
                for batch, fits in _aligned(traces, ids):
                    if fits:
                        yield replace(batch, recording=title)
                    else:
                        misfits.add(name, nanoseconds(batch.start), batch)
                        earliest = batch.start if earliest is None else earliest
                if earliest is None:
                    return
                traces, again = misfits.ordered([name]), name_at(name, earliest)
                title = f"{again}:{turn}" if title.startswith(again) else again


def _name(ids: Ids) -> str:
    if len(ids) == 1:
        return ids[0] or ""
    return "+".join(sensors_of(filter(None, ids)))


def _aligned(traces: Iterable[Batch], ids: Ids) -> Iterator[tuple[Batch, bool]]:
    """Lay traces, sorted by start, on the first one's grid of samples.

    Gives each batch of channels with True, and with False the samples that have another rate or
    contradict earlier ones.
    """
    origin = first = 0  # the grid's time in nanoseconds, and the offset of `block` on it
    rate, dtype = 0.0, np.dtype(np.int8)
    block = np.empty((len(ids), 0))

    def finished(stop: int) -> Iterator[tuple[Batch, bool]]:
        if (values := block[:, :stop]).size:
            values = values.astype(
                np.promote_types(dtype, np.float32) if np.isnan(values).any() else dtype
            )
            start = sample_time(origin, first, rate)
            yield Batch(values[0] if len(ids) == 1 else values, start=start, rate=rate), True

    for trace in traces:
        assert trace.rate
        start, samples = nanoseconds(trace.start), trace.values
        if not rate:
            origin, rate = start, trace.rate
        if not same_rate(trace.rate, rate):
            yield trace, False
            continue
        at = round((start - origin) * rate / 1e9) - first
        if at > min(block.shape[1], JOIN_SAMPLES // 8):  # no later trace can begin before `at`
            yield from finished(at)
            block, first, at = block[:, at:], first + at, 0
        if (lacking := at + len(samples) - block.shape[1]) > 0:
            block = np.hstack([block, np.full((len(ids), lacking), np.nan)])
        dtype = np.promote_types(dtype, samples.dtype)
        row = block[ids.index(trace.recording), at : at + len(samples)]
        np.copyto(row, samples, where=np.isnan(row))
        if len(differing := np.flatnonzero((row != samples) & ~np.isnan(samples))):
            yield replace(trace, values=samples[: differing[-1] + 1]), False
    yield from finished(block.shape[1])
