"""Decide whether time runs along the rows of a matrix or down its columns.

HDF5 and MATLAB files have no convention for this. A rule below either decides, or returns None to
pass the question to the next rule. If none decides, the file is refused.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...messages import Message, Option, joined
from ..batch import Array
from ..source.source import Source
from .lazy_array import LazyArray

_SAMPLE_SIDE = 256  # Smoothness is measured on this many rows and columns.
_MIN_SERIES_LENGTH = 16  # A shorter axis is more likely to count channels than points in time.
_THIN_RATIO = 16  # A matrix is thin only if its long axis is over this many times its short one.
_SMOOTHER_RATIO = 2  # One direction is smoother if the steps of the other are this much larger.


@dataclass
class _Evidence:
    source: Source
    matrix: LazyArray
    rows: int
    columns: int

    @property
    def has_few_long_columns(self) -> bool:
        return _is_thin(self.columns, self.rows)

    @cached_property
    def is_smoother_along_rows(self) -> bool:
        sample = self.matrix.read((slice(_SAMPLE_SIDE), slice(_SAMPLE_SIDE)))
        return _SMOOTHER_RATIO * _mean_step(sample, axis=1) < _mean_step(sample, axis=0)

    @property
    def rows_look_like_series(self) -> bool:
        return self.is_smoother_along_rows and not self.has_few_long_columns


def time_runs_down_columns(source: Source, matrix: LazyArray) -> bool:
    """Return whether the matrix must be transposed for time to run along its rows."""
    evidence = _Evidence(source, matrix, *matrix.shape)
    for rule in (_by_form, _by_channels, _by_length, _by_shape_and_smoothness):
        answer = rule(evidence)
        if answer is not None:
            return answer
    raise _ambiguity_error(evidence)


def _by_form(evidence: _Evidence) -> bool | None:
    """`form="wide"` says that each row is a series."""
    return False if evidence.source.options.form == "wide" else None


def _by_channels(evidence: _Evidence) -> bool | None:
    """If the user picks channels, one axis holds them. In 5000 x 12, it is the columns.

    It is the axis that matches the index's channels, or else the one that does not match the
    length, or else the shorter one.
    """
    source, options = evidence.source, evidence.source.options
    if not options.picks_channels or evidence.rows == evidence.columns:
        return None
    if source.index_channels in evidence.matrix.shape and options.channels == "all":
        return source.index_channels == evidence.columns
    if options.length_in_file in evidence.matrix.shape:
        return options.length_in_file == evidence.rows
    return evidence.columns < evidence.rows


def _by_length(evidence: _Evidence) -> bool | None:
    """Time is the one axis that has the length of a series, as in 128 x 1000 with length 128.

    If that is the first axis and the rows still look like series, the match is taken for chance.
    """
    length = evidence.source.options.length_in_file
    if evidence.rows == evidence.columns:
        return None
    if length == evidence.columns:
        return False
    if length == evidence.rows:
        return not evidence.rows_look_like_series
    return None


def _by_shape_and_smoothness(evidence: _Evidence) -> bool | None:
    """The rows are series if they are smooth, or if they are few and long, as in 3 x 5000."""
    has_few_long_rows = _is_thin(evidence.rows, evidence.columns)
    return False if evidence.rows_look_like_series or has_few_long_rows else None


def _ambiguity_error(evidence: _Evidence) -> InputError:
    options = evidence.source.options
    rows, columns = evidence.rows, evidence.columns
    remedies = [Message("Use ", Option("form", "wide"), " if each row is a series")]
    if rows != columns and not (options.recordings or options.length or options.resample):
        remedies.append(Message(Option("length", rows), " if each column is"))
    if columns < rows:
        remedies.append(
            Message(
                Option("channels", "all"),
                ", or ",
                Option("channel", 0),
                " for one, if the columns are channels",
            )
        )
    return evidence.source.error(
        f"the array is {rows:,} x {columns:,}, and time may run down its columns. ",
        joined("; ", remedies),
        "; or save its transpose.",
    )


def _is_thin(short_side: int, long_side: int) -> bool:
    return short_side < _MIN_SERIES_LENGTH and long_side > _THIN_RATIO * short_side


def _mean_step(values: Array, axis: int) -> float:
    """Return the mean absolute difference between neighbours along an axis, ignoring NaN."""
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(values.astype(np.float64), axis=axis))
        is_finite = np.isfinite(steps)
        return float(steps[is_finite].sum() / is_finite.sum())
