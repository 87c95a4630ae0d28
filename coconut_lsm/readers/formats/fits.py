"""Light curves in FITS tables, through Astropy. The cadences that are missing become gaps."""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from typing import Any

import numpy as np

from ..assemble.parallel_signals import (
    Frames,
    ParallelSignals,
    from_parallel_signals,
    start_in_nanoseconds,
)
from ..batch import Array, Batch
from ..source.file import Source, listed, shown

_TIMES = ("TIME", "BJD", "BJD_TDB", "BTJD", "BKJD", "HJD", "JD", "MJD")
_FLUXES = ("FLUX", "PDCSAP_FLUX", "SAP_FLUX", "RATE", "COUNTS", "MAG")  # in order of preference
_NOT_SIGNALS = re.compile(r"CADENCENO|.*QUALITY|TIMECORR|.*ERR(OR)?", re.IGNORECASE)
_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86_400, "day": 86_400, "days": 86_400}
# The Julian date from which each count of days runs.
_EPOCHS = {"jd": 0, "bjd": 0, "hjd": 0, "mjd": 2400000.5, "bkjd": 2454833, "btjd": 2457000}
_IN_ORDER = "To read the rows as they come, with no gaps, use --time-column none."


def read_fits(source: Source) -> Iterator[Batch]:
    fits = source.library("astropy.io.fits", "fits")
    with ExitStack() as stack:
        with _through_astropy(source):
            hdus = stack.enter_context(fits.open(source.on_disk(), lazy_load_hdus=False))
            table = _table(source, fits, hdus)
            leads = _leads(source, table, {**hdus[0].header, **table.header})
        yield from from_parallel_signals(source, leads)


@contextmanager
def _through_astropy(source: Source) -> Iterator[None]:
    with source.blaming("Astropy"), warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        try:
            yield
        finally:
            if any("truncated" in str(complaint.message) for complaint in complaints):
                raise source.error("it is shorter than its header says. Copy or fetch it again.")


def _table(source: Source, fits: Any, hdus: Any) -> Any:
    names = [hdu.name for hdu in hdus]
    tables = {
        hdu.name if hdu.name and names.count(hdu.name) == 1 else str(number): hdu
        for number, hdu in enumerate(hdus)
        if type(hdu) in (fits.BinTableHDU, fits.TableHDU)
    }
    timed = [name for name, hdu in tables.items() if _first_of(_TIMES, hdu.columns.names)]
    return tables[source.part("table", list(tables), timed)]


def _first_of(words: tuple[str, ...], names: list[str]) -> str | None:
    return next((name for word in words for name in names if name.upper() == word), None)


def _leads(source: Source, table: Any, header: dict[str, Any]) -> ParallelSignals:
    data, names, options = table.data, table.columns.names, source.options
    if (given := source.column("time_column", names)) is not None:
        time = names[given]
    elif not (time := _first_of(_TIMES, names)) and options.time_column is None:
        raise source.error(
            f"none of {listed(names)} is known as a time. Name it with --time-column. {_IN_ORDER}"
        )
    numeric = [n for n in names if data[:1][n].ndim == 1 and data[:1][n].dtype.kind in "iuf"]
    signals = [name for name in numeric if name != time and not _NOT_SIGNALS.fullmatch(name)]
    if any(name.upper() in _FLUXES and name not in numeric for name in names):
        raise source.error("its flux is pixels or a spectrum. Make a light curve of it first.")
    flux = _first_of(_FLUXES, signals) or (signals[0] if len(signals) == 1 else None)
    if not signals or not (flux or options.picks_channels):
        raise source.error(
            f"none of {listed(numeric)} is known as a flux. Pick one with --channel."
        )
    if options.channels != "all":  # any other column can be asked for by name
        signals += [name for name in numeric if name not in signals and name != time]
    rows, cadences, rate, origin = np.arange(len(data)), np.arange(len(data)), None, None
    if time and options.time_column != "none":
        source.roles.append((time, "time"))
        times = _numbers(table, time)
        times = times.sum(axis=1) if times.ndim == 2 else times  # Astropy's own: two parts of a day
        rows, cadences, zero, step = _cadences(source, table, times)
        rate, origin = _clock(source, header, table.columns[time], zero, step)
    quality = _first_of(("QUALITY", "SAP_QUALITY"), numeric)
    if quality and (flagged := np.count_nonzero(data[quality])):
        source.note(f"kept {flagged:,} cadences that {shown(quality)} flags")

    def frames(leads: list[int]) -> Iterator[Frames]:
        with _through_astropy(source):
            columns = {lead: _numbers(table, signals[lead])[rows] for lead in leads}
        # Short gaps are filled here, as a piece for each would be slow.
        for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(cadences) > 64) + 1):
            if len(part):
                at = cadences[part] - cadences[part[0]]
                samples = {n: _spread(values[part], at) for n, values in columns.items()}
                yield Frames(int(cadences[part[0]]), int(at[-1]) + 1, samples)

    return ParallelSignals(signals, frames, rate, origin, signals.index(flux) if flux else None)


def _spread(values: Array, positions: Array) -> Array:
    if positions[-1] < len(values):
        return values
    spread = np.full(positions[-1] + 1, np.nan, np.promote_types(values.dtype, np.float32))
    spread[positions] = values
    return spread


def _numbers(table: Any, name: str) -> Array:
    """Astropy scales a column, but leaves its mark for a missing integer in place."""
    column, values = table.columns[name], np.asarray(table.data[name])
    values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(column.null, int):
        mark = column.null * (column.bscale or 1) + (column.bzero or 0)
        return np.where(values == mark, np.nan, values)
    return values


def _cadences(source: Source, table: Any, times: Array) -> tuple[Array, Array, float, float]:
    """Return the rows in order, the cadence of each from 0, and the first time and the step."""
    rows = np.flatnonzero(np.isfinite(times))
    rows = rows[np.argsort(times[rows], kind="stable")]
    steps = np.diff(times[rows].astype(np.float64))
    if not len(steps) or not steps.all():
        raise source.error(f"its times are missing or repeated. {_IN_ORDER}")
    step = np.quantile(steps, 0.25, method="lower")
    step = steps[np.abs(steps / step - 1) < 0.25].mean()
    counts = np.rint(steps / step)
    if counts.min() < 1 or np.mean(np.abs(steps / step - counts) > 0.1) > 0.1:
        raise source.error(f"its times are not on one cadence. {_IN_ORDER}")
    if name := _first_of(("CADENCENO",), table.columns.names):
        # Over a long gap, the barycentric correction can shift the times by whole cadences.
        numbered = np.diff(_numbers(table, name)[rows].astype(np.float64))
        counts = np.where(np.abs(numbered - counts) <= 1e-3 * counts, numbered, counts)
    cadences = np.r_[0, np.cumsum(counts)].astype(np.int64)
    if lacking := cadences[-1] + 1 - len(rows):
        source.note(f"{lacking:,} missing cadences as gaps")
    if untimed := len(times) - len(rows):
        source.note(f"left out {untimed:,} rows with no time")
    return rows, cadences, float(times[rows[0]]), float(steps.sum() / cadences[-1])


def _clock(
    source: Source, header: dict[str, Any], column: Any, zero: float, step: float
) -> tuple[Fraction | None, int | None]:
    """Return the rate and the start, as far as the file states its unit and its epoch."""
    unit = str(column.unit or header.get("TIMEUNIT") or "").strip().lower()
    count = next((w for w in (unit, column.name.lower().split("_")[0]) if w in _EPOCHS), None)
    seconds = _SECONDS.get(re.split(r"[ ,]", unit)[-1], 86_400 if count or "jd" in unit else None)
    if seconds is None:
        source.note("no clock, as the times have no known unit")
        return None, None
    stated = header.get("TIMEDEL")
    if isinstance(stated, int | float) and abs(stated / step - 1) < 2e-4:
        step = stated  # the same in every file of a mission, which a fit is not
    rate = 1 / Fraction(f"{step * seconds:.10g}")
    if (epoch := _epoch(header, unit, count)) is None:
        return rate, None
    barycentric = "bjd" in unit or "BJDREFI" in header or (count or "").startswith("b")
    scale = str(header.get("TIMESYS") or ("TDB" if barycentric else "UTC")).strip().lower()
    days = (zero + header.get("TIMEZERO", 0)) * seconds / 86_400
    time = source.library("astropy.time", "fits").Time
    if scale not in ("utc", "tai", "tt", "tdb", "tcg", "tcb") or not 2.4e6 < epoch + days < 2.5e6:
        source.note("no start, as its epoch or time scale is not known")
        return rate, None
    if scale != "utc":
        source.note(f"{scale.upper()} converted to UTC")
    with source.library("astropy.utils.iers", "fits").conf.set_temp("auto_download", False):
        return rate, start_in_nanoseconds(
            time(epoch, days, format="jd", scale=scale, precision=6).utc.isot
        )


def _epoch(header: dict[str, Any], unit: str, count: str | None) -> float | None:
    """Return the Julian date of time 0."""
    if count in ("mjd", "bkjd", "btjd"):
        return _EPOCHS[count]
    for key, base in (("BJDREF", 0), ("MJDREF", _EPOCHS["mjd"]), ("JDREF", 0)):
        if isinstance(whole := header.get(key + "I", header.get(key)), int | float):
            return float(base + whole + (header.get(key + "F", 0) if key + "I" in header else 0))
    if found := re.search(r"\b[bh]?jd *- *(\d+(\.\d*)?)", unit):
        return float(found[1])
    return _EPOCHS.get(count or "")
