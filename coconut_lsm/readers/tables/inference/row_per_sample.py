"""Makes the layout of a table in which each row is a sample, of one signal or of several series."""

from dataclasses import replace

import numpy as np

from ....messages import Message, Option
from ...batch import Array
from ..columns import Column
from ..dates import approximate_dates, join_date_parts
from ..kinds import Kind
from ..layout import Form, Layout
from .channels import pick_channels
from .measures import is_monotonic, time_steps
from .series_keys import find_series_keys, heads_each_row, key_advice
from .table import Table

_NO_TIME_COLUMN = Option("time_column", "none")


def row_per_sample_layout(table: Table, signals: list[Column]) -> Layout:
    """Make the layout, with those of `signals` that the options pick as its values."""
    options = table.options
    values = pick_channels(table, signals)
    times = _sample_times(table)
    candidates = _key_candidates(table, values)
    series = _series_columns(table, times, candidates, signals[0])
    if options.form == "long" and not series:
        raise table.source.error("no column names the series. Use ", Option("label_column"), ".")

    series_are_ids = bool(series) and series == table.with_role("id")
    layout = Layout(
        _form(table, series),
        table.columns,
        values=values,
        label=_label_columns(table, series, series_are_ids),
        time=[] if options.time_column == "none" else table.time,
        series=series,
        id=series[0] if series_are_ids else None,
        channels=len(values),
    )
    if not table.label and options.form != "recording":
        layout = _guard_guessed_series(table, layout, times, candidates)
    if table.time_is_guessed and not layout.advice_if_unordered:
        layout = _guard_guessed_times(table, layout)
    _warn_of_unused_t(table, values)
    return layout


def _form(table: Table, series: list[Column]) -> Form:
    if series:
        return "long"
    return "recording" if table.has_times or table.options.form else "column"


def _sample_times(table: Table) -> Array | None:
    """Return the time of each row of the sample as a number, or None if there are no times.

    Times that cannot be parsed are numbered in the order in which they first appear.
    """
    columns = table.time or table.with_role("partial time")
    if not columns:
        return None
    only_times_of_day = all(column.kind == Kind.TIME_OF_DAY for column in columns)
    if not table.time and not table.options.time_column and not only_times_of_day:
        titles = " and ".join(column.title for column in columns)
        raise table.source.error(
            f"the date is spread over {titles}. Name its parts with ",
            Option("time_column"),
            ", year first. If the rows are in order already, use ",
            _NO_TIME_COLUMN,
            ".",
        )
    if len(columns) == 1 and len(columns[0].numbers) == table.row_count:
        return columns[0].numbers
    cells = join_date_parts([column.cells for column in columns])
    if table.time:
        dates = approximate_dates(cells)
    else:
        dates = approximate_dates([f"2000-1-1 {cell}" for cell in columns[0].cells])  # any one day
    if dates is not None:
        return dates
    numbers = {"": 0}
    return np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])


def _key_candidates(table: Table, values: list[Column]) -> list[Column]:
    """Return the columns that might name series: mostly filled keys, and integers that repeat."""
    keys = [column for column in table.keys if column.cells.count("") < table.row_count / 2]
    integers = [
        column
        for column in table.unassigned
        if column.holds_integers and column not in values and not column.is_unique
    ]
    return keys + integers


def _series_columns(
    table: Table, times: Array | None, candidates: list[Column], first_signal: Column
) -> list[Column]:
    """Return the columns that group the rows into series. There are none for one signal."""
    if table.options.form == "recording":
        return []
    named = table.with_role("series", "id")
    if table.label:
        # Beside a column that names the series, a single label column only labels them.
        return named[:1] if named and len(table.label) == 1 else table.label
    if table.options.form == "long":
        certain = table.keys[:1]
    else:
        certain = [column for column in named if column.kind != Kind.NUMBER]
    others = [column for column in candidates if column not in certain]
    return find_series_keys(table, times, certain, others, first_signal)


def _label_columns(table: Table, series: list[Column], series_are_ids: bool) -> list[Column]:
    """Prefer the label that the options give, then a column named as one, then the series' name."""
    if not series or table.options.label_column == "none":
        return []
    named_label = [column for column in table.with_role("label") if column not in series]
    return table.label or named_label or ([] if series_are_ids else series)


def _guard_guessed_series(
    table: Table, layout: Layout, times: Array | None, candidates: list[Column]
) -> Layout:
    """Add advice about the columns that are constant in the sample, but may change after it."""
    series = layout.series
    constant = [c for c in candidates if c.role and c.is_constant and not c.is_remark]

    # A constant column that was passed over may be a key. Its series would then restart the times.
    unused = [c for c in constant if c not in series and (series or c.has_series_name)]
    if unused and times is not None and is_monotonic(time_steps(times, series)):
        layout = replace(layout, advice_if_unordered=key_advice(series, unused[0]))

    only_key_is_constant = bool(series) and series == constant[:1]
    if not only_key_is_constant or series[0].has_series_name or table.options.form:
        return layout

    # Only its position made this column the key. It may be a status that changes later.
    key = series[0]
    if layout.time or (times is None and not heads_each_row(key)):
        layout = replace(layout, advice_if_split=key_advice([], key))

    # Before a column such as site_no, it names an agency, which the files of other sites share.
    sites = [
        column
        for column in candidates
        if column.has_series_name and column.folded_name.endswith("no")
    ]
    if sites:
        advice = Message(
            "To tell sites apart, use ", Option("label_column", sites[0].reference), "."
        )
        table.source.warn(f"the series is named by {key.title}, as other sites may be. ", advice)
        layout = replace(layout, advice_if_unordered=advice)
    return layout


def _guard_guessed_times(table: Table, layout: Layout) -> Layout:
    """Add advice for later rows that are out of order, which a guess must not sort silently."""
    advice = Message(
        "To sort them, use ",
        Option("time_column", table.time[0].reference),
        ". To keep their order, use ",
        _NO_TIME_COLUMN,
        ".",
    )
    return replace(layout, advice_if_unordered=advice)


def _warn_of_unused_t(table: Table, values: list[Column]) -> None:
    """Warn if the first column of numbers is named t, but is read neither as times nor values."""
    if table.has_times or table.options.time_column:
        return
    if any(column.name == "t" and column not in values for column in table.unassigned[:1]):
        table.source.warn(
            "the rows keep their order, because t is neither sorted nor evenly spaced. To sort by "
            "it, use ",
            Option("time_column", "t"),
            ". If it holds no times, confirm that with ",
            _NO_TIME_COLUMN,
            ".",
        )
