"""Makes the layout of a table in which each row is a series: its label, time and values."""

import re
from dataclasses import replace

from ....messages import Option
from .. import column_names
from ..columns import Column
from ..kinds import Kind
from ..layout import Layout
from .class_columns import advice_for_hidden_classes, first_column_is_class, last_column_is_class
from .measures import step_columns
from .table import Table

# If the rows exceed the length by at most this many values, those are probably other columns.
_MAX_STRAY_COLUMNS = 3
# This matches a name pattern that ends in its only number, which has no minus sign: v#, day #.
_ENDS_IN_STEP_NUMBER = re.compile(r"[^#]*[^#-]#\W*")


def row_per_series_layout(table: Table, values: list[Column]) -> Layout:
    """Make the layout. Unless an option lists `values`, some of them may turn out to be others."""
    options = table.options
    table.source.pick_numbered_channels(1)  # This refuses a pick of any channel but the only one.
    layout = Layout(
        "wide",
        table.columns,
        values=values,
        label=table.label or _default_label(table),
        time=table.time,
        series=[],
        id=next(iter(table.with_role("id")), None),
    )
    if not table.listed_values:
        layout = _keep_only_steps(table, layout)
        layout = _split_off_classes(table, layout)
        _refuse_stray_columns(table, layout.values)

    # Columns such as year and month give a series its time only if the option names them.
    is_date_in_parts = len(table.time) > 1 and table.time[0].kind != Kind.DATE
    if options.time_column == "none" or (is_date_in_parts and not options.time_column):
        layout = replace(layout, time=[])
    if options.label_column == "none":
        layout = replace(layout, label=[])
    return layout


def _default_label(table: Table) -> list[Column]:
    """Prefer a column with the name of a label or a series, then other text, and remarks last."""
    texts = table.with_role("text")
    texts.sort(key=lambda column: column.is_remark and column.position > 0)
    return [*table.with_role("label", "series"), *texts][:1]


def _keep_only_steps(table: Table, layout: Layout) -> Layout:
    """If most names count steps, keep only those values. The rest may give a time or a label.

    Example: `start, lat, v1, v2, v3, target` has a time, three values and a label.
    """
    steps = step_columns(layout.values)
    if not steps:
        return layout
    first = table.columns[0]
    others = [column for column in layout.values if column not in steps]

    time = layout.time
    if not table.has_times and not table.options.time_column:
        named = [column for column in others if column.folded_name in column_names.OFTEN_TIME]
        time = [column for column in named if column.holds_integers][:1]

    targets = [
        column
        for column in others
        if column.folded_name in column_names.LABEL
        or (column is first and column.folded_name == "y")
    ]
    label = layout.label or targets[:1]
    if not table.keys and first in others and first not in time and first.holds_integers:
        label = [first]

    values = _sorted_by_step_number(steps)
    if values != steps:
        table.source.note("values put in the order of their column names")
    return replace(layout, values=values, label=label, time=time)


def _sorted_by_step_number(steps: list[Column]) -> list[Column]:
    """Undo an alphabetical order such as v1, v10, v2. Lags count backwards, and keep theirs."""
    pattern = steps[-1].name_pattern
    if not _ENDS_IN_STEP_NUMBER.fullmatch(pattern) or "lag" in pattern:
        return steps
    numbers = {
        column: float(re.findall(r"\d+(?:\.\d+)?", column.name)[0])
        for column in steps
        if column.name_pattern == pattern
    }
    return sorted(steps, key=lambda column: numbers.get(column, -1))


def _split_off_classes(table: Table, layout: Layout) -> Layout:
    """Take a first or last column of classes out of the values, and make it the label."""
    label, values = layout.label, layout.values
    only_numbers = not (label or table.keys or table.has_times or table.options.first_column)
    first_may_be_class = only_numbers and values[0] is table.columns[0]
    if first_may_be_class and first_column_is_class(table, values):
        label = values[:1]
        values = values[1:]
    if last_column_is_class(table, values, has_label=bool(label)):
        label = label or values[-1:]
        values = values[:-1]
    advice = advice_for_hidden_classes(table, values, bool(label), first_may_be_class)
    return replace(layout, values=values, label=label, advice_if_class=advice)


def _refuse_stray_columns(table: Table, values: list[Column]) -> None:
    """Refuse rows that are slightly too long, where resampling would hide a wrong column."""
    length = table.options.length_in_file
    if length and 0 < len(values) - length <= _MAX_STRAY_COLUMNS and all(values[-1].cells):
        raise table.source.error(
            f"the rows have {len(values)} values, but the length is {length}. Name the columns of "
            "values with ",
            Option("columns"),
            ", as in A:B. Only if all of them are values, use ",
            Option("resample", length),
            ".",
        )
