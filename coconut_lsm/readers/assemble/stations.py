"""Join the traces of seismic stations into the channels of recordings.

A trace id, such as "CH.DAVOX..HHZ", ends in the letter of its component. The rest of the id names
the sensor. A recording is made of one sensor's components, or of those that the caller picks.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import count

import numpy as np

from ...messages import Option
from ...timestamps import same_rate
from ..batch import Batch
from ..source.quoting import shown, shown_list
from ..source.source import Source
from .sample_times import name_at, nanoseconds, sample_time
from .spool import TimeSortedSpool

JOIN_SAMPLES = 1 << 17  # the most samples of one component that are aligned at a time

_USUAL_COMPONENT_ORDER = "ZNE"

ChannelIds = Sequence[str | None]  # the trace id of each channel, or None if a sensor lacks it


class Component(Batch):
    """Samples of one trace, with their `start` and `rate`. `recording` is the trace's id."""


def matches_channel(trace_id: str, wanted: str, all_ids: Sequence[str]) -> bool:
    """Return whether a trace is the wanted channel.

    `wanted` is a position in `all_ids`, or a glob pattern for the whole id ("CH.*.HHZ"), the
    channel code ("HH?") or the component ("Z").
    """
    if wanted.isdecimal():
        return all_ids.index(trace_id) == int(wanted)
    spellings = (trace_id, trace_id.split(".")[-1], trace_id[-1])
    return any(fnmatchcase(spelling, wanted.upper()) for spelling in spellings)


def sensors_of(ids: Iterable[str]) -> list[str]:
    """Return the sensors of these traces, each once, in order of appearance."""
    return list(dict.fromkeys(trace_id[:-1] for trace_id in ids))


def sensors_in_name(recording: str) -> list[str]:
    """Return the sensors that a recording is named after, in the order of its channels."""
    return recording.partition("@")[0].split("+")


def sorted_ids(ids: Iterable[str], sensors: Sequence[str] = ()) -> list[str]:
    """Sort trace ids by sensor, and then by component: Z, N, E, and the others alphabetically.

    The sensors in `sensors` come first, in that order. The others follow alphabetically.
    """

    def key(trace_id: str) -> tuple[int, str, int, str]:
        sensor, component = trace_id[:-1], trace_id[-1]
        sensor_rank = [*sensors, sensor].index(sensor)
        component_rank = (_USUAL_COMPONENT_ORDER + component).index(component)
        return sensor_rank, sensor, component_rank, component

    return sorted(ids, key=key)


class Stations(TimeSortedSpool):
    """Collects traces in any order, and joins them into recordings. `names` holds their ids."""

    def __init__(self) -> None:
        super().__init__()
        self._rates_by_id: dict[str, set[float]] = {}

    def add_trace(self, trace: Batch) -> None:
        assert trace.recording and trace.rate
        trace_id = trace.recording.partition("@")[0]
        self._rates_by_id.setdefault(trace_id, set()).add(trace.rate)
        for first in range(0, len(trace.values), JOIN_SAMPLES):
            start = sample_time(nanoseconds(trace.start), first, trace.rate)
            values = trace.values[first : first + JOIN_SAMPLES]
            chunk = Batch(values, recording=trace_id, start=start, rate=trace.rate)
            self.add(trace_id, nanoseconds(start), chunk)

    def recordings(self, source: Source) -> dict[str, ChannelIds]:
        """Return the recordings that the `channels` option asks for, and the traces of each.

        This raises if the traces of a recording cannot be joined, or do not fit the index.
        """
        if not self.names:
            return {}
        groups = _groups_of_channels(source, list(self.names))
        recordings = {_recording_name(ids): ids for ids in groups}
        for name, ids in recordings.items():
            self._check_joinable(source, name, ids)
        return recordings

    def _check_joinable(self, source: Source, name: str, ids: ChannelIds) -> None:
        present = list(filter(None, ids))
        if len(set(present)) < len(present):
            raise source.error(Option("channels"), f" picks one of {shown_list(present)} twice.")
        if not self._share_a_rate(present):
            rates = [f"{id_} at {max(self._rates_by_id[id_]):g} Hz" for id_ in present]
            raise source.error(
                f"channels must have one rate, but there are {', '.join(rates)}. Pick some with ",
                Option("channels"),
                ".",
            )
        if source.index_channels not in (None, len(ids)):
            raise source.error(
                f"{shown(name)} has {shown_list(present)}, but the index has channels="
                f"{source.index_channels}. Give the files of all its components at once, "
                "or name those to read with ",
                Option("channels"),
                ".",
            )

    def _share_a_rate(self, ids: list[str]) -> bool:
        """Return whether there is a sample rate at which each of these ids has some traces."""

        def has_rate(trace_id: str, rate: float) -> bool:
            return any(same_rate(rate, other) for other in self._rates_by_id[trace_id])

        return any(all(has_rate(id_, rate) for id_ in ids) for rate in self._rates_by_id[ids[0]])

    def joined(self, name: str, ids: ChannelIds) -> Iterator[Batch]:
        """Yield the chunks of one recording in time order.

        Samples that do not fit, because they have another rate or contradict earlier samples, are
        joined afterwards into further recordings. Those are named `name@time`.
        """
        traces = self.ordered(filter(None, ids))
        current_name = name
        with ExitStack() as stack:
            for pass_number in count(1):
                misfits = stack.enter_context(TimeSortedSpool())
                first_misfit_time = None
                for batch, fits in _align(traces, ids):
                    if fits:
                        yield replace(batch, recording=current_name)
                        continue
                    misfits.add(name, nanoseconds(batch.start), batch)
                    if first_misfit_time is None:
                        first_misfit_time = batch.start
                if first_misfit_time is None:
                    return
                traces = misfits.ordered([name])
                next_name = name_at(name, first_misfit_time)
                is_taken = current_name.startswith(next_name)
                current_name = f"{next_name}:{pass_number}" if is_taken else next_name


def _groups_of_channels(source: Source, ids: list[str]) -> list[ChannelIds]:
    """Group trace ids into recordings, as the `channels` option asks."""
    ids_by_sensor: dict[str, list[str]] = {sensor: [] for sensor in sensors_of(ids)}
    for trace_id in sorted_ids(ids):
        ids_by_sensor[trace_id[:-1]].append(trace_id)
    wanted = source.options.channels
    if not isinstance(wanted, tuple):  # The option is "all".
        return list(ids_by_sensor.values())

    def pick(candidates: list[str]) -> ChannelIds:
        picked: list[str | None] = []
        for word in wanted:
            picked += [id_ for id_ in candidates if matches_channel(id_, word, ids)] or [None]
        return picked

    for word in wanted:
        if not any(matches_channel(trace_id, word, ids) for trace_id in ids):
            raise source.error(
                f"there is no channel {word!r}. ", Option("channels"), f" takes {shown_list(ids)}."
            )
    groups = [group for group in map(pick, ids_by_sensor.values()) if any(group)]
    if any(map(all, groups)):
        return groups
    # No sensor has every wanted channel, so the channels of several sensors make one recording.
    across_sensors = pick(ids)
    if len(across_sensors) > len(wanted):
        raise source.error(
            f"no sensor has all of {shown_list(wanted)}. To join channels of several sensors, "
            "give ",
            Option("channels"),
            f" whole ids from {shown_list(ids)}.",
        )
    return [across_sensors]


def _recording_name(ids: ChannelIds) -> str:
    if len(ids) == 1:
        return ids[0] or ""
    return "+".join(sensors_of(filter(None, ids)))


def _align(traces: Iterable[Batch], ids: ChannelIds) -> Iterator[tuple[Batch, bool]]:
    """Place traces on the time grid of the first one. They must be sorted by their start.

    Yields `(chunk, True)` for joined channels, and `(trace, False)` for samples that have another
    rate or contradict earlier ones.
    """
    grid_start = 0  # in nanoseconds
    rate = 0.0
    dtype = np.dtype(np.int8)  # the narrowest type that holds all the samples so far
    pending = np.empty((len(ids), 0))  # samples that later traces may still add to
    pending_offset = 0  # where `pending` starts on the grid

    def release(count: int) -> Iterator[tuple[Batch, bool]]:
        values = pending[:, :count]
        if values.size:
            has_gaps = np.isnan(values).any()
            values = values.astype(np.promote_types(dtype, np.float32) if has_gaps else dtype)
            start = sample_time(grid_start, pending_offset, rate)
            yield Batch(values[0] if len(ids) == 1 else values, start=start, rate=rate), True

    for trace in traces:
        assert trace.rate
        start = nanoseconds(trace.start)
        samples = trace.values
        if not rate:
            grid_start = start
            rate = trace.rate
        if not same_rate(trace.rate, rate):
            yield trace, False
            continue
        position = round((start - grid_start) * rate / 1e9) - pending_offset
        # No later trace starts before this one, so everything before it is complete. It is
        # released at a gap, or once it is enough to make a chunk.
        if position > min(pending.shape[1], JOIN_SAMPLES // 8):
            yield from release(position)
            pending = pending[:, position:]
            pending_offset += position
            position = 0
        shortfall = position + len(samples) - pending.shape[1]
        if shortfall > 0:
            pending = np.hstack([pending, np.full((len(ids), shortfall), np.nan)])
        dtype = np.promote_types(dtype, samples.dtype)
        target = pending[ids.index(trace.recording), position : position + len(samples)]
        np.copyto(target, samples, where=np.isnan(target))
        conflicts = np.flatnonzero((target != samples) & ~np.isnan(samples))
        if len(conflicts):
            yield replace(trace, values=samples[: conflicts[-1] + 1]), False
    yield from release(pending.shape[1])
