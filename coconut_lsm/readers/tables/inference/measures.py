"""Measurements of a table's sample, which the rules use as evidence."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...batch import Array
from .. import column_names
from ..columns import DATE_PATTERN, Column

MAX_USUAL_CHANNELS = 16  # More columns than this are seldom channels.
MAX_MEASURED_COLUMNS = 64  # Further columns of a wide table would only cost time.

_SMOOTH_RATIO = 0.5  # A sequence is smooth if its `_roughness` is below this.
_STANDARD_ERRORS = 3  # A smooth column is also this many standard errors below noise.
_SMOOTH_SHARE_OF_COLUMNS = 1 / 3
_SMOOTH_SHARE_OF_ROWS = 0.5
_MIN_COLUMNS_FOR_SMOOTH_ROWS = 8

_MIN_COLUMNS_FOR_CLOSE_ROWS = 4
_CLOSE_RATIO = 1.25  # Steps along a row may be this many times as large as those down a column.
_CLOSE_SHARE_OF_COLUMNS = 0.75

_DIFFERENT_MAGNITUDE = 100  # Columns differ in magnitude if one is this many times another.
_STEP_TOLERANCE = 0.4  # An even step in time differs from the median by at most this share.

_SHORT_MONTHS = [month[:3] for month in column_names.MONTHS]
_MONTH_NAMES = {*_SHORT_MONTHS, *column_names.MONTHS}


def step_columns(columns: list[Column]) -> list[Column]:
    """Return the columns whose names count the steps of a series, such as v1, v2, ... or dates.

    Numbered names count only if most columns have them, and no second pattern repeats. Names of
    channels, such as ch1 and ch2, never count. A result that is not empty also includes the
    columns that an option gives as values.
    """
    patterns = Counter(column.name_pattern for column in columns if column.name_pattern)
    repeated = [(pattern, count) for pattern, count in patterns.most_common(2) if count > 1]
    if not repeated:
        return []
    pattern, count = repeated[0]
    months: Sequence[int] = ()
    if pattern == DATE_PATTERN:
        months = _positions_of_foreign_months(columns)
    elif len(repeated) > 1 or count <= len(columns) / 2:
        return []
    if column_names.folded(pattern) in column_names.CHANNEL_PREFIXES:
        return []
    return [
        column
        for column in columns
        if column.name_pattern == pattern or column.is_chosen_value or column.position in months
    ]


def _positions_of_foreign_months(columns: list[Column]) -> Sequence[int]:
    """Find twelve months in another language, from those that are spelled as in English.

    Example: in `Jan, Feb, Mär, Apr, Mai, Jun, ...`, the English names have gaps between them, and
    all agree on where January is.
    """
    month_at = {
        column.position: _SHORT_MONTHS.index(column.folded_name[:3])
        for column in columns
        if column.folded_name in _MONTH_NAMES
    }
    januaries = {position - month for position, month in month_at.items()}
    if len(januaries) != 1:
        return ()
    has_gaps = max(month_at) - min(month_at) >= len(month_at)
    january = januaries.pop()
    return range(january, january + len(_SHORT_MONTHS)) if has_gaps else ()


def _roughness(sequence: Array) -> float:
    """Return half of von Neumann's ratio, which is 1 for noise and near 0 for a smooth signal."""
    with np.errstate(all="ignore"):
        return float(np.mean(np.diff(sequence) ** 2) / (2 * sequence.var()))


def is_smooth_down_columns(columns: list[Column]) -> bool:
    """Say whether, in enough of the columns, each value is close to the one above it."""
    sequences = [c.numbers for c in columns[:MAX_MEASURED_COLUMNS] if len(c.numbers) > 1]
    smooth_count = sum(
        _roughness(sequence) < min(_SMOOTH_RATIO, 1 - _STANDARD_ERRORS / len(sequence) ** 0.5)
        for sequence in sequences
    )
    return smooth_count / max(len(sequences), 1) >= _SMOOTH_SHARE_OF_COLUMNS


def is_smooth_along_rows(columns: list[Column]) -> bool:
    """Say whether, in most of the rows, each value is close to the one on its left."""
    complete = _complete_columns(columns)
    if len(complete) < _MIN_COLUMNS_FOR_SMOOTH_ROWS:
        return False
    is_smooth = [_roughness(row) < _SMOOTH_RATIO for row in np.transpose(complete)]
    return bool(np.mean(is_smooth) > _SMOOTH_SHARE_OF_ROWS)


def is_as_close_along_rows(columns: list[Column]) -> bool:
    """Say whether values are as near to their neighbours in the row as to those in the column.

    This holds for sliding windows of one signal, and for series that are sorted by their offset.
    It seldom holds for signals side by side, because each of them follows its own course.
    """
    complete = _complete_columns(columns)
    if len(complete) < _MIN_COLUMNS_FOR_CLOSE_ROWS:
        return False
    with np.errstate(all="ignore"):
        between_columns = abs(np.diff(complete, axis=0)).mean(axis=1)
        within_columns = abs(np.diff(complete, axis=1)).mean(axis=1)
        within_either = np.minimum(within_columns[1:], within_columns[:-1])
        is_close = between_columns <= _CLOSE_RATIO * within_either
    return bool(np.mean(is_close) > _CLOSE_SHARE_OF_COLUMNS)


def _complete_columns(columns: list[Column]) -> list[Array]:
    """Return the numbers of the columns that have several rows and no missing value."""
    return [c.numbers for c in columns[:MAX_MEASURED_COLUMNS] if len(c.numbers) == len(c.cells) > 1]


def differ_in_magnitude(columns: list[Column]) -> bool:
    """Say whether the columns differ in size as different quantities do."""
    peaks = [abs(column.numbers).max(initial=0) for column in columns[:MAX_MEASURED_COLUMNS]]
    peaks = [peak for peak in peaks if peak]
    return bool(max(peaks, default=0) > _DIFFERENT_MAGNITUDE * min(peaks, default=0))


def time_steps(times: Array, keys: Sequence[Column] = (), sort: bool = False) -> Array:
    """Return the differences between successive times within each series.

    Rows belong to one series if they agree in all `keys`. With `sort`, each series is sorted by
    time first. Otherwise its rows keep their order.
    """
    series_numbers: dict[tuple[str, ...], int] = {}
    row_keys = (tuple(key.cells[row] for key in keys) for row in range(len(times)))
    series = np.array([series_numbers.setdefault(key, len(series_numbers)) for key in row_keys])
    order = np.lexsort((times, series) if sort else (series,))
    steps: Array = np.diff(times[order])[np.diff(series[order]) == 0]
    return steps


def is_monotonic(steps: Array) -> bool:
    """Say whether the times that have these steps never fall, or never rise."""
    return bool((steps >= 0).all() or (steps <= 0).all())


def count_uneven(steps: Array) -> int:
    """Count the steps that are far from the median of the positive steps."""
    positive = steps[steps > 0]
    usual = np.median(positive) if len(positive) else 1
    return int((abs(steps - usual) > _STEP_TOLERANCE * usual).sum())
