"""Read light curves from FITS tables through Astropy.

A cadence is one step of a light curve's regular sampling. Missing cadences become gaps.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ...messages import Option
from ..assemble.parallel_signals import Frames, ParallelSignals, from_parallel_signals
from ..batch import Array, Batch
from ..source.quoting import shown, shown_list
from ..source.source import Source
from .fits_times import IGNORE_THE_TIMES, find_cadences, find_rate_and_start

# These are the usual names of columns, each in order of preference.
_TIME_NAMES = ("TIME", "BJD", "BJD_TDB", "BTJD", "BKJD", "HJD", "JD", "MJD")
_FLUX_NAMES = ("FLUX", "PDCSAP_FLUX", "SAP_FLUX", "RATE", "COUNTS", "MAG")
_QUALITY_NAMES = ("QUALITY", "SAP_QUALITY")
_AUXILIARY_NAME = re.compile(r"CADENCENO|.*QUALITY|TIMECORR|.*ERR(OR)?", re.IGNORECASE)

# Cadences up to this far apart stay in one block of frames, with NaN between them. Starting a new
# block at each short gap would be slow.
_MAX_FILLED_STEP = 64


def read_fits(source: Source) -> Iterator[Batch]:
    fits = source.import_library("astropy.io.fits", "fits")
    with ExitStack() as stack:
        with _translating_astropy_errors(source):
            hdus = stack.enter_context(fits.open(source.path_on_disk(), lazy_load_hdus=False))
            table = _pick_table(source, fits, hdus)
            signals = _as_signals(source, table, header={**hdus[0].header, **table.header})
        yield from from_parallel_signals(source, signals)


@contextmanager
def _translating_astropy_errors(source: Source) -> Iterator[None]:
    """Refuse the file if Astropy raises an exception, or warns that the file is truncated."""
    with source.translating_errors("Astropy"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        finally:
            if any("truncated" in str(warning.message) for warning in caught):
                raise source.error("it is shorter than its header says. Copy or fetch it again.")


def _pick_table(source: Source, fits: Any, hdus: Any) -> Any:
    """Return the table to read. A table without a name of its own is known by its number."""
    names = [hdu.name for hdu in hdus]
    tables = {}
    for number, hdu in enumerate(hdus):
        if type(hdu) in (fits.BinTableHDU, fits.TableHDU):
            has_own_name = hdu.name and names.count(hdu.name) == 1
            tables[hdu.name if has_own_name else str(number)] = hdu
    with_times = [name for name, hdu in tables.items() if _find(_TIME_NAMES, hdu.columns.names)]
    return tables[source.pick_array("table", list(tables), with_times)]


def _find(usual_names: tuple[str, ...], names: list[str]) -> str | None:
    """Return the name that matches the earliest of the usual names, ignoring case."""
    return next((name for usual in usual_names for name in names if name.upper() == usual), None)


def _as_signals(source: Source, table: Any, header: dict[str, Any]) -> ParallelSignals:
    time_name = _find_time_column(source, table.columns.names)
    numeric_names = [name for name in table.columns.names if _holds_single_numbers(table, name)]
    signal_names, flux_name = _find_signals(source, table.columns.names, numeric_names, time_name)

    rows = np.arange(len(table.data))
    cadence_numbers = rows
    rate = start = None
    if time_name and source.options.time_column != "none":
        source.roles.append((time_name, "time"))
        cadences = find_cadences(source, _read_times(table, time_name), _read_counter(table))
        rows = cadences.rows
        cadence_numbers = cadences.numbers
        rate, start = find_rate_and_start(source, header, table.columns[time_name], cadences)

    if quality_name := _find(_QUALITY_NAMES, numeric_names):
        flagged = np.count_nonzero(table.data[quality_name])
        if flagged:
            source.note(f"kept {flagged:,} cadences that {shown(quality_name)} flags")

    def read_frames(channels: list[int]) -> Iterator[Frames]:
        with _translating_astropy_errors(source):
            columns = {
                channel: _read_column(table, signal_names[channel])[rows] for channel in channels
            }
        yield from _as_frames(columns, cadence_numbers)

    flux_position = signal_names.index(flux_name) if flux_name else None
    return ParallelSignals(signal_names, read_frames, rate, start, flux_position)


def _find_time_column(source: Source, names: list[str]) -> str | None:
    given = source.find_column("time_column", names)
    if given is not None:
        return names[given]
    name = _find(_TIME_NAMES, names)
    if name is None and source.options.time_column is None:
        raise source.error(
            f"none of {shown_list(names)} is known as a time. Name it with ",
            Option("time_column"),
            ". ",
            IGNORE_THE_TIMES,
        )
    return name


def _holds_single_numbers(table: Any, name: str) -> bool:
    first_cell = table.data[:1][name]
    return bool(first_cell.ndim == 1 and first_cell.dtype.kind in "iuf")


def _find_signals(
    source: Source, names: list[str], numeric_names: list[str], time_name: str | None
) -> tuple[list[str], str | None]:
    """Return the columns that can be read as signals, and the flux, which is read by default."""
    if any(name.upper() in _FLUX_NAMES and name not in numeric_names for name in names):
        raise source.error("its flux is pixels or a spectrum. Make a light curve of it first.")
    candidates = [name for name in numeric_names if name != time_name]
    signals = [name for name in candidates if not _AUXILIARY_NAME.fullmatch(name)]
    flux = signals[0] if len(signals) == 1 else _find(_FLUX_NAMES, signals)
    if not signals or not (flux or source.options.picks_channels):
        raise source.error(
            f"none of {shown_list(numeric_names)} is known as a flux. Pick one with ",
            Option("channel"),
            ".",
        )
    if source.options.channels != "all":
        # An auxiliary column is left out of "all", but can be asked for by name.
        signals += [name for name in candidates if name not in signals]
    return signals, flux


def _read_column(table: Any, name: str) -> Array:
    """Return a column in native byte order, with NaN for missing integers.

    Astropy scales a column, but leaves the marker of a missing integer in place, also scaled.
    """
    column = table.columns[name]
    values = np.asarray(table.data[name])
    values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(column.null, int):
        marker = column.null * (column.bscale or 1) + (column.bzero or 0)
        return np.where(values == marker, np.nan, values)
    return values


def _read_times(table: Any, name: str) -> Array:
    times = _read_column(table, name)
    # Astropy writes a time as two numbers of days, which add up to it.
    return times.sum(axis=1) if times.ndim == 2 else times


def _read_counter(table: Any) -> Array | None:
    """Return the file's own numbering of its cadences, if it has one."""
    name = _find(("CADENCENO",), table.columns.names)
    return _read_column(table, name) if name else None


def _as_frames(columns: dict[int, Array], cadence_numbers: Array) -> Iterator[Frames]:
    """Split the columns at long gaps, and fill short gaps with NaN."""
    after_long_gaps = np.flatnonzero(np.diff(cadence_numbers) > _MAX_FILLED_STEP) + 1
    for rows in np.split(np.arange(len(cadence_numbers)), after_long_gaps):
        if len(rows):
            first = cadence_numbers[rows[0]]
            positions = cadence_numbers[rows] - first
            samples = {
                channel: _with_gaps(values[rows], positions) for channel, values in columns.items()
            }
            yield Frames(int(first), int(positions[-1]) + 1, samples)


def _with_gaps(values: Array, positions: Array) -> Array:
    """Return an array that has the values at these rising positions, and NaN elsewhere."""
    length = positions[-1] + 1
    if length <= len(values):
        return values
    filled = np.full(length, np.nan, np.promote_types(values.dtype, np.float32))
    filled[positions] = values
    return filled
