"""Detects numbers that may be class labels, header metadata or missing-value markers.

The layout is inferred from the first rows only. These rules watch the values of every chunk.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...messages import Option
from ..batch import Array
from ..source.source import Source
from .layout import Layout

Values = Array | Sequence[Array]  # The rows are a list if they differ in length.

_MIN_ROWS_OF_OTHER_CLASSES = 5  # Fewer whole numbers than this may be chance.

_MAX_METADATA_LINES = 8
_MIN_SAMPLES_BELOW_METADATA = 20
_METADATA_DISTANCE = 10  # Metadata lies this many times the range of the samples away from them.

_COMMON_MARKER = re.compile(r"-99+(\.9+)?|999+(\.9+)?|99\.9+|-3276[78]|-7999|-8888|-?1e\+3\d")
_MAX_VALUES_SEARCHED_FOR_MARKERS = 4_000_000
_MARKER_CLEARANCE = 0.5  # No other value comes nearer to a marker than this share of its size.


class _ClassAtEndOfRow:
    """Refuses a first or last column that starts to vary, but still holds only whole numbers.

    Example: the rows are sorted by class, so the column is 0 throughout the sample, and 1 later.
    """

    def __init__(self, source: Source, layout: Layout) -> None:
        self._source = source
        self._advice = layout.advice_if_class
        self._counts_by_end = {end: Counter[float]() for end in self._advice}

    def check(self, values: Values, lines: Array) -> None:
        if not isinstance(values, np.ndarray):
            self._counts_by_end.clear()
            return
        for end, counts in list(self._counts_by_end.items()):
            numbers = values[:, end]
            if not np.isfinite(numbers).all() or (numbers % 1).any():
                del self._counts_by_end[end]
                continue
            counts.update(numbers.tolist())
            rows_of_other_classes = counts.total() - max(counts.values())
            if rows_of_other_classes >= _MIN_ROWS_OF_OTHER_CLASSES:
                raise self._source.error(
                    f"the {'first' if end == 0 else 'last'} column holds whole numbers that could "
                    "be classes or values. ",
                    self._advice[end],
                )


class _MetadataAboveColumn:
    """Notes whole numbers at the top of a single column that are far from the rest of it.

    Example: a start time of 1495437325 and a sample rate of 4 stand above values near 0.3.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._is_first_chunk = True

    def check(self, values: Values, lines: Array) -> None:
        if self._is_first_chunk and isinstance(values, np.ndarray) and values.shape[1] == 1:
            column = values[:, 0]
            if count := _count_metadata_lines(column):
                numbers = " and ".join(f"{number:.12g}" for number in column[:count])
                self._source.note(
                    f"the opening {numbers} may be metadata and not samples (if so, use ",
                    Option("skip", int(lines[count - 1])),
                    ")",
                )
        self._is_first_chunk = False


def _count_metadata_lines(column: Array) -> int:
    top, samples = column[:_MAX_METADATA_LINES], column[_MAX_METADATA_LINES:]
    samples = samples[np.isfinite(samples)]
    if len(samples) < _MIN_SAMPLES_BELOW_METADATA:
        return 0
    with np.errstate(all="ignore"):
        spread = np.ptp(samples)
        leading_integers = int(np.cumprod(top % 1 == 0).sum())
        distances = abs(top[:leading_integers] - samples[0])
        far_rows = np.flatnonzero(distances > _METADATA_DISTANCE * spread)
    if not spread or not len(far_rows):
        return 0
    if (samples % 1).any() and leading_integers < _MAX_METADATA_LINES:
        return leading_integers  # The samples begin with the first fraction.
    return int(far_rows[-1]) + 1


class _MissingValueMarker:
    """Notes a smallest or largest value that is a common marker, and is far from all others.

    Example: -9999 stands among temperatures between 5 and 25.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._searched = 0

    def check(self, values: Values, lines: Array) -> None:
        numbers = values if isinstance(values, np.ndarray) else values[0]
        self._searched += numbers.size
        if not numbers.size or self._searched >= _MAX_VALUES_SEARCHED_FOR_MARKERS:
            return
        for extreme in (np.fmin.reduce(numbers, axis=None), np.fmax.reduce(numbers, axis=None)):
            text = str(extreme).removesuffix(".0")
            if _COMMON_MARKER.fullmatch(text) and _is_isolated(extreme, numbers):
                self._source.note(
                    f"{text} looks like a missing-value marker (use ",
                    Option("missing_value", text),
                    ")",
                )


def _is_isolated(number: float, numbers: Array) -> bool:
    others = numbers[numbers != number].astype(float)
    return not (abs(others - number) < _MARKER_CLEARANCE * abs(float(number))).any()


ValueRule = _ClassAtEndOfRow | _MetadataAboveColumn | _MissingValueMarker


def value_rules(source: Source, layout: Layout, is_text_file: bool) -> list[ValueRule]:
    """Return the rules that apply to this table. Call `check` on each, for every chunk in turn."""
    rules: list[ValueRule] = [_ClassAtEndOfRow(source, layout)]
    if is_text_file and layout.form == "column" and source.options.skip is None:
        rules.append(_MetadataAboveColumn(source))
    rules.append(_MissingValueMarker(source))
    return rules
