"""Read SAC, SLIST and the other seismic formats that ObsPy loads whole.

ObsPy is always told the format. Its own detection would try to unpickle the file.
"""

import glob
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...messages import Option
from ...timestamps import same_rate
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk, stacked
from ..assemble.sample_times import nanoseconds, sample_time
from ..assemble.traces import from_traces
from ..batch import Array, Batch
from ..source.detection import SLIST_HEADER, lower_case_ascii
from ..source.obspy_detection import detect_obspy_format
from ..source.quoting import shown_list
from ..source.source import Source
from ..source.text import numbered_lines

_WARNING_OF_DAMAGE = re.compile(
    "end of file|skip|integrity|not a SEED|(?<!might be )truncat|mismatch", re.IGNORECASE
)
_SAC_SPECTRUM_TYPES = (2, 3)  # values of the header field `iftype`
_FLOAT32_TOLERANCE = 5e-7
_MIN_PLAUSIBLE_VALUE = 1e-20
_MAX_PLAUSIBLE_VALUE = 1e20


def read_sac(source: Source) -> Iterator[Batch]:
    is_binary = b"\0" in source.head
    return _read(source, "SAC" if is_binary else "SACXY")


def read_obspy(source: Source) -> Iterator[Batch]:
    if re.search(SLIST_HEADER, lower_case_ascii(source.head)):
        _normalize_slist(source)
    format = detect_obspy_format(source, known_to_be_seismic=True)
    if format is None:
        raise source.error("it is damaged, or is in none of ObsPy's waveform formats.")
    source.note(format)
    return _read(source, format)


@contextmanager
def translating_obspy_errors(source: Source, format: str) -> Iterator[None]:
    """Refuse the file if ObsPy raises an exception, or warns that it could not read samples."""
    with (
        source.translating_errors(f"ObsPy's {format} reader"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        yield
    for warning in caught:
        text = str(warning.message)
        if _WARNING_OF_DAMAGE.search(text):
            raise source.error(f"it is damaged. ObsPy says {text!r}.")


def has_samples(trace: Any) -> bool:
    """Return whether an ObsPy trace is a signal, and not empty or a log of text."""
    return bool(
        len(trace.data) and trace.data.dtype.kind in "iuf" and trace.stats.sampling_rate > 0
    )


def trace_as_batch(trace: Any) -> Batch:
    values = trace.data.astype(trace.data.dtype.newbyteorder("="))
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    rate = trace.stats.sampling_rate
    start = sample_time(trace.stats.starttime.ns, 0, rate)
    return Batch(np.asarray(values), recording=trace.id, start=start, rate=float(rate))


def _normalize_slist(source: Source) -> None:
    """Rewrite SLIST or TSPAIR text as ObsPy needs it: in ASCII, with nothing above its header."""
    file = source.temporary_file()
    for _, line in numbered_lines(source):
        if file.tell() or "TIMESERIES" in line:
            file.write(" ".join(line.split()).encode("ascii", "replace") + b"\n")
    source.replace_content(file)


def _read(source: Source, format: str) -> Iterator[Batch]:
    stream = _load_stream(source, format)
    for trace in stream:
        _check_trace(source, trace)
    traces = list(filter(has_samples, stream))
    batches = [replace(trace_as_batch(trace), rate=_intended_rate(trace.stats)) for trace in traces]
    if _calibration_changes_within_a_channel(traces):
        source.note("each trace times its calibration, as those of one channel differ")
        batches = [
            replace(batch, values=batch.values * np.float64(trace.stats.calib))
            for batch, trace in zip(batches, traces, strict=True)
        ]
    ids_and_starts = {(batch.recording, nanoseconds(batch.start)) for batch in batches}
    all_have_ids = all(trace.id.strip(". ") for trace in traces)
    if all_have_ids and len(ids_and_starts) == len(batches):
        return from_traces(source, batches)
    return _from_numbered_traces(source, batches)


def _load_stream(source: Source, format: str) -> Any:
    obspy = source.import_library("obspy", "seismic")
    load = partial(obspy.read, glob.escape(source.path_on_disk()), format, check_compression=False)
    with translating_obspy_errors(source, format):
        if format != "Q":
            return load()
        # A Q file need not state its byte order, so both orders are tried.
        streams = [load(byteorder=order) for order in "<>"]
    return min(streams, key=_count_implausible_values)


def _count_implausible_values(stream: Any) -> int:
    """Count the huge, tiny and NaN values. Floats read in the wrong byte order have many."""
    magnitudes = np.abs(np.concatenate([trace.data for trace in stream]))
    is_plausible = (magnitudes > _MIN_PLAUSIBLE_VALUE) & (magnitudes < _MAX_PLAUSIBLE_VALUE)
    return int(np.count_nonzero(magnitudes) - np.count_nonzero(is_plausible))


def _check_trace(source: Source, trace: Any) -> None:
    if len(trace.data) != trace.stats.npts:
        raise source.error(
            f"a trace has {len(trace.data):,} samples, but its header says "
            f"{trace.stats.npts:,}. Copy or save the file again."
        )
    sac_header = trace.stats.get("sac", {})
    is_evenly_sampled = sac_header.get("leven", True)
    if sac_header.get("iftype") in _SAC_SPECTRUM_TYPES or not is_evenly_sampled:
        raise source.error("it holds a spectrum or uneven samples, not an even time series.")


def _calibration_changes_within_a_channel(traces: list[Any]) -> bool:
    channels = {trace.id for trace in traces}
    calibrations = {(trace.id, trace.stats.calib) for trace in traces}
    return len(calibrations) > len(channels)


def _intended_rate(stats: Any) -> float:
    """Return the sample rate, without the rounding error of a step that was stored as float32.

    SAC's step is taken from its own header. ObsPy rounds it to microseconds, which would turn
    128 Hz into 128.008 Hz.
    """
    step = float(stats.get("sac", stats)["delta"])
    round_rate = float(f"{1 / step:.5g}")
    round_step = float(f"{step:.5g}")
    for rate in (round_rate, 1 / round_step):
        if abs(rate * step - 1) < _FLOAT32_TOLERANCE:
            return rate
    return 1 / step


def _from_numbered_traces(source: Source, traces: list[Batch]) -> Iterator[Batch]:
    """Read traces that no ids tell apart, such as those of a shot gather, by their numbers."""
    options = source.options
    source.note(f"{len(traces):,} with no distinct ids")
    picked = list(range(len(traces)))
    if options.picks_channels:
        picked = source.pick_numbered_channels(len(traces))
    elif len(traces) > 1 and (options.length_in_file or options.resample):
        return from_rows(source, [Rows([trace.values for trace in traces], _place_in_trace)])
    if options.channels is not None and len(picked) > 1:
        recordings = [_as_channels(source, traces, picked)]
    else:
        recordings = []
        for number in picked:
            name = f"{source.stem}:{number}" if len(traces) > 1 else source.stem
            recordings.append(_as_recording(name, traces[number], traces[number].values))
    return from_signal(source, recordings, recording=True)


def _as_channels(source: Source, traces: list[Batch], picked: list[int]) -> SignalChunk:
    """Join the picked traces as the channels of one recording."""
    first = traces[picked[0]]
    misaligned = [str(number) for number in picked if not _are_aligned(traces[number], first)]
    if misaligned:
        raise source.error(
            f"channels must have one rate and start, but {shown_list(misaligned)} differ from the "
            "first. Pick some with ",
            Option("channels"),
            ".",
        )
    return _as_recording(source.stem, first, stacked([traces[number].values for number in picked]))


def _are_aligned(trace: Batch, other: Batch) -> bool:
    return bool(trace.start == other.start) and same_rate(trace.rate or 1, other.rate or 1)


def _as_recording(name: str, trace: Batch, values: Array) -> SignalChunk:
    start = nanoseconds(trace.start) or None  # ObsPy gives the time 0 to a trace with no date.
    return SignalChunk.counted(name, values, 0, start, trace.rate)


def _place_in_trace(trace: int, position: int | None) -> str:
    return f"trace {trace}" if position is None else f"trace {trace}, position {position}"
