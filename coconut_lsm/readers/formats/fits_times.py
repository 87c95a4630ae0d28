"""Work out a FITS light curve's cadences, sample rate and start from its times and its header."""

import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ...messages import Message, Option
from ..assemble.parallel_signals import start_in_nanoseconds
from ..batch import Array
from ..source.source import Source

IGNORE_THE_TIMES = Message(
    "To read the rows as they come, with no gaps, use ", Option("time_column", "none"), "."
)

_SECONDS_PER_DAY = 86_400
_SECONDS_PER_UNIT = {
    "s": 1,
    "sec": 1,
    "min": 60,
    "h": 3600,
    "d": _SECONDS_PER_DAY,
    "day": _SECONDS_PER_DAY,
    "days": _SECONDS_PER_DAY,
}
# Each way of counting days maps to the Julian date of its day 0.
_DAY_COUNTS = {"jd": 0, "bjd": 0, "hjd": 0, "mjd": 2400000.5, "bkjd": 2454833, "btjd": 2457000}
_EPOCH_IN_UNIT = re.compile(r"\b[bh]?jd *- *(\d+(\.\d*)?)")  # for example, "bjd - 2454833"
_TIME_SCALES = ("utc", "tai", "tt", "tdb", "tcg", "tcb")
_MIN_JULIAN_DATE = 2.4e6  # in the year 1858
_MAX_JULIAN_DATE = 2.5e6  # in the year 2132

_SINGLE_STEP_TOLERANCE = 0.25  # Steps this close to the lower quartile span one cadence.
_MAX_JITTER = 0.1  # A step is irregular if it is over this many cadences from a whole number.
_MAX_IRREGULAR_SHARE = 0.1
_COUNTER_TOLERANCE = 1e-3  # The file's counter is used where it agrees this well with the times.
_STATED_STEP_TOLERANCE = 2e-4  # TIMEDEL is used if it agrees this well with the times.


@dataclass(frozen=True)
class Cadences:
    """Where the rows of a table lie on a regular grid of times.

    Attributes:
        rows: the rows that have a time, in order of time.
        numbers: the cadence of each of those rows, counted from 0.
        first_time: the time of cadence 0, in the unit of the time column.
        step: the time from one cadence to the next, in the same unit.
    """

    rows: Array
    numbers: Array
    first_time: float
    step: float


def find_cadences(source: Source, times: Array, counter: Array | None) -> Cadences:
    """Fit a regular grid to the times. `counter` is the file's own numbering of its cadences."""
    rows = np.flatnonzero(np.isfinite(times))
    rows = rows[np.argsort(times[rows], kind="stable")]
    steps = np.diff(times[rows].astype(np.float64))
    if not len(steps) or not steps.all():
        raise source.error("its times are missing or repeated. ", IGNORE_THE_TIMES)
    rough_step = np.quantile(steps, 0.25, method="lower")
    single_step = steps[np.abs(steps / rough_step - 1) < _SINGLE_STEP_TOLERANCE].mean()
    cadences_per_step = np.rint(steps / single_step)
    is_irregular = np.abs(steps / single_step - cadences_per_step) > _MAX_JITTER
    if cadences_per_step.min() < 1 or np.mean(is_irregular) > _MAX_IRREGULAR_SHARE:
        raise source.error("its times are not on one cadence. ", IGNORE_THE_TIMES)
    if counter is not None:
        # Over a long gap, the barycentric correction can shift the times by whole cadences.
        counted = np.diff(counter[rows].astype(np.float64))
        agrees = np.abs(counted - cadences_per_step) <= _COUNTER_TOLERANCE * cadences_per_step
        cadences_per_step = np.where(agrees, counted, cadences_per_step)
    numbers = np.r_[0, np.cumsum(cadences_per_step)].astype(np.int64)
    if missing_cadences := numbers[-1] + 1 - len(rows):
        source.note(f"{missing_cadences:,} missing cadences as gaps")
    if rows_without_time := len(times) - len(rows):
        source.note(f"left out {rows_without_time:,} rows with no time")
    return Cadences(rows, numbers, float(times[rows[0]]), float(steps.sum() / numbers[-1]))


def find_rate_and_start(
    source: Source, header: dict[str, Any], time_column: Any, cadences: Cadences
) -> tuple[Fraction | None, int | None]:
    """Return the sample rate in hertz, and the start in nanoseconds since 1970 UTC.

    The rate is None if the file does not state the unit of its times. The start is also None if
    it does not state their epoch.
    """
    unit = str(time_column.unit or header.get("TIMEUNIT") or "").strip().lower()
    name_prefix = time_column.name.lower().split("_")[0]
    day_count = next((word for word in (unit, name_prefix) if word in _DAY_COUNTS), None)
    seconds_per_unit = _seconds_per_unit(unit, day_count)
    if seconds_per_unit is None:
        source.note("no sample rate, as the times have no known unit")
        return None, None
    rate = 1 / Fraction(f"{_step(header, cadences) * seconds_per_unit:.10g}")
    epoch = _epoch(header, unit, day_count)
    if epoch is None:
        return rate, None
    days = (cadences.first_time + header.get("TIMEZERO", 0)) * seconds_per_unit / _SECONDS_PER_DAY
    return rate, _as_utc(source, epoch, days, _time_scale(header, unit, day_count))


def _seconds_per_unit(unit: str, day_count: str | None) -> int | None:
    last_word = re.split(r"[ ,]", unit)[-1]
    if last_word in _SECONDS_PER_UNIT:
        return _SECONDS_PER_UNIT[last_word]
    return _SECONDS_PER_DAY if day_count or "jd" in unit else None


def _step(header: dict[str, Any], cadences: Cadences) -> float:
    """Return the header's step if it fits the times, and otherwise the fitted step.

    The header's step is the same in every file of a mission, so their sample rates agree.
    """
    stated = header.get("TIMEDEL")
    if isinstance(stated, int | float) and abs(stated / cadences.step - 1) < _STATED_STEP_TOLERANCE:
        return stated
    return cadences.step


def _epoch(header: dict[str, Any], unit: str, day_count: str | None) -> float | None:
    """Return the Julian date of time 0, if the file states it."""
    if day_count in ("mjd", "bkjd", "btjd"):
        return _DAY_COUNTS[day_count]
    for key, day_zero in (("BJDREF", 0), ("MJDREF", _DAY_COUNTS["mjd"]), ("JDREF", 0)):
        # The date is either under the key itself, or split into an integer and a fraction.
        is_split = f"{key}I" in header
        days = header[f"{key}I"] if is_split else header.get(key)
        if isinstance(days, int | float):
            fraction = header.get(f"{key}F", 0) if is_split else 0
            return float(day_zero + days + fraction)
    if match := _EPOCH_IN_UNIT.search(unit):
        return float(match[1])
    return _DAY_COUNTS.get(day_count or "")


def _time_scale(header: dict[str, Any], unit: str, day_count: str | None) -> str:
    is_barycentric = "bjd" in unit or "BJDREFI" in header or (day_count or "").startswith("b")
    usual_scale = "tdb" if is_barycentric else "utc"
    return str(header.get("TIMESYS") or usual_scale).strip().lower()


def _as_utc(source: Source, epoch: float, days: float, scale: str) -> int | None:
    """Convert the Julian date `epoch + days` to nanoseconds in UTC, if it is plausible."""
    astropy_time = source.import_library("astropy.time", "fits")
    if scale not in _TIME_SCALES or not _MIN_JULIAN_DATE < epoch + days < _MAX_JULIAN_DATE:
        source.note("no start, as its epoch or time scale is not known")
        return None
    if scale != "utc":
        source.note(f"{scale.upper()} converted to UTC")
    iers = source.import_library("astropy.utils.iers", "fits")
    with iers.conf.set_temp("auto_download", False):
        time = astropy_time.Time(epoch, days, format="jd", scale=scale, precision=6)
        return start_in_nanoseconds(time.utc.isot)
