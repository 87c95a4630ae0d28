"""SAC, SLIST and ObsPy's other waveform formats, each of which it loads whole.

Left to tell the format itself, ObsPy tries to unpickle the file. So it is always told.
"""

import glob
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...timestamps import same_rate
from ..assemble.batches import from_rows, from_signal
from ..assemble.decoded import Rows, SignalChunk, stacked
from ..assemble.sample_times import nanoseconds, sample_time
from ..assemble.traces import from_traces
from ..batch import Array, Batch
from ..source.content import plain_text
from ..source.file import Source, listed
from ..source.text import numbered_lines

_DISTINCT = (
    "SAC", "SLIST", "TSPAIR", "GSE2", "GSE1", "SEISAN", "SACXY", "Q", "SH_ASC", "Y", "SEGY", "SEG2",
    "CSS", "NNSA_KB_CORE", "AH", "PDAS", "KINEMETRICS_EVT", "GCF", "KNET", "REFTEK130", "RG16",
    "MSEED",  # a full SEED volume, which does not begin with a data record
)  # fmt: skip
# ObsPy's tests for these pass other files too, so the name or the user must say that it is seismic.
_VAGUE = ("SU", "WIN", "DMX", "CYBERSHAKE", "ALSEP_PSE", "ALSEP_WTN", "ALSEP_WTH")
SLIST = rb"timeseries.*, *\d+ *samples,.*(slist|tspair)"
_DAMAGE = re.compile(
    "end of file|skip|integrity|not a SEED|(?<!might be )truncat|mismatch", re.IGNORECASE
)


def waveform_format(source: Source, vague: bool = False) -> str | None:
    """Return ObsPy's name for the format, if it is one of those."""
    source.library("obspy", "seismic")
    plugins = source.library("importlib.metadata", "seismic").distribution("obspy").entry_points
    path = source.on_disk()
    for name in _DISTINCT + _VAGUE * vague:
        for plugin in plugins.select(group=f"obspy.plugin.waveform.{name}", name="isFormat"):
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if plugin.load()(path):
                    return name
    return None


def read_sac(source: Source) -> Iterator[Batch]:
    return _read(source, "SAC" if b"\0" in source.head else "SACXY")


def read_waveforms(source: Source) -> Iterator[Batch]:
    if re.search(SLIST, plain_text(source.head)):
        file = source.temporary()  # ObsPy takes only ASCII, with nothing above the first line
        for _, line in numbered_lines(source):
            if file.tell() or "TIMESERIES" in line:
                file.write(" ".join(line.split()).encode("ascii", "replace") + b"\n")
        source.become(file)
    if (name := waveform_format(source, vague=True)) is None:
        raise source.error("it is damaged, or is in none of ObsPy's waveform formats.")
    source.note(name)
    return _read(source, name)


@contextmanager
def through_obspy(source: Source, title: str) -> Iterator[None]:
    """ObsPy only warns of the samples that it could not read."""
    with source.blaming(f"ObsPy's {title} reader"), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        yield
    for complaint in said:
        if _DAMAGE.search(text := str(complaint.message)):
            raise source.error(f"it is damaged. ObsPy says {text!r}.")


def has_samples(trace: Any) -> bool:
    return bool(
        len(trace.data) and trace.data.dtype.kind in "iuf" and trace.stats.sampling_rate > 0
    )


def as_batch(trace: Any) -> Batch:
    values, rate = trace.data.astype(trace.data.dtype.newbyteorder("=")), trace.stats.sampling_rate
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    start = sample_time(trace.stats.starttime.ns, 0, rate)
    return Batch(np.asarray(values), recording=trace.id, start=start, rate=float(rate))


def _read(source: Source, name: str) -> Iterator[Batch]:
    obspy = source.library("obspy", "seismic")
    load = partial(obspy.read, glob.escape(source.on_disk()), name, check_compression=False)
    with through_obspy(source, name):
        streams = [load(byteorder=order) for order in "<>"] if name == "Q" else [load()]
    stream = streams[0] if len(streams) == 1 else min(streams, key=_absurd_values)
    for trace in stream:
        if len(trace.data) != trace.stats.npts:
            raise source.error(
                f"a trace has {len(trace.data):,} samples, but its header says "
                f"{trace.stats.npts:,}. Copy or save the file again."
            )
        sac = trace.stats.get("sac", {})
        if sac.get("iftype", 1) in (2, 3) or not sac.get("leven", 1):
            raise source.error("it holds a spectrum or uneven samples, not an even time series.")
    kept = list(filter(has_samples, stream))
    traces = [replace(as_batch(trace), rate=_meant_rate(trace.stats)) for trace in kept]
    if len({(trace.id, trace.stats.calib) for trace in kept}) > len({trace.id for trace in kept}):
        source.note("each trace times its calibration, as those of one channel differ")
        traces = [
            replace(batch, values=batch.values * np.float64(trace.stats.calib))
            for batch, trace in zip(traces, kept, strict=True)
        ]
    distinct = {(trace.recording, nanoseconds(trace.start)) for trace in traces}
    if len(distinct) == len(traces) and all(trace.id.strip(". ") for trace in kept):
        return from_traces(source, traces)
    return _numbered(source, traces)


def _meant_rate(stats: Any) -> float:
    """Undo a float32's error. ObsPy rounds SAC's step to microseconds, making 128 Hz 128.008."""
    step = float(stats.get("sac", stats)["delta"])
    rates = float(f"{1 / step:.5g}"), 1 / float(f"{step:.5g}")
    return next((rate for rate in rates if abs(rate * step - 1) < 5e-7), 1 / step)


def _absurd_values(stream: Any) -> int:
    """Count what a wrong byte order makes of floats. A Q file need not state its own."""
    sizes = np.abs(np.concatenate([trace.data for trace in stream]))
    return int(np.count_nonzero(sizes) - np.count_nonzero((sizes > 1e-20) & (sizes < 1e20)))


def _numbered(source: Source, traces: list[Batch]) -> Iterator[Batch]:
    """The traces of a shot or a gather have no ids to tell them apart, and go by their numbers."""
    options, numbers = source.options, list(range(len(traces)))
    source.note(f"{len(traces):,} with no distinct ids")
    if options.picks_channels:
        numbers = source.numbered_channels(len(traces))
    elif len(traces) > 1 and (options.width or options.resample):
        rows = Rows([trace.values for trace in traces], _trace_place)
        return from_rows(source, [rows])
    if options.channels is not None and len(numbers) > 1:
        first = traces[numbers[0]]
        if odd := [str(n) for n in numbers if not _one_clock(traces[n], first)]:
            raise source.error(
                f"channels must have one rate and start, but {listed(odd)} differ from the first. "
                "Pick some with --channels."
            )
        pieces = [_piece(source.stem, first, stacked([traces[n].values for n in numbers]))]
    else:
        names = [source.stem + f":{n}" * (len(traces) > 1) for n in range(len(traces))]
        pieces = [_piece(names[n], traces[n], traces[n].values) for n in numbers]
    return from_signal(source, pieces, recording=True)


def _trace_place(trace: int, position: int | None) -> str:
    return f"trace {trace}" + ("" if position is None else f", position {position}")


def _one_clock(one: Batch, other: Batch) -> bool:
    return bool(one.start == other.start) and same_rate(one.rate or 1, other.rate or 1)


def _piece(name: str, trace: Batch, values: Array) -> SignalChunk:
    """ObsPy dates a trace that has no date at 0."""
    return SignalChunk.counted(name, values, 0, nanoseconds(trace.start) or None, trace.rate)
