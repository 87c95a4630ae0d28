"""The entry point of inference, which runs the steps that the package's docstring lists."""

from collections.abc import Sequence

from ....errors import InputError
from ....messages import Option
from ...source.quoting import shown_list
from ...source.source import Source
from ..columns import Column, sample_columns
from ..layout import Layout
from .exported import exported_layout
from .key_columns import assign_key_roles
from .numeric_times import find_numeric_times
from .orientation import Orientation, find_orientation
from .row_per_sample import row_per_sample_layout
from .row_per_series import row_per_series_layout
from .table import Table
from .time_columns import assign_time_roles

# When a table is refused, `inspect` shows the roles found so far. These get another word.
_REPORTED_ROLES = {"": "numbers", "partial time": "time", "unused": "left out"}


def infer_layout(
    source: Source, names: Sequence[str] | None, rows: Sequence[Sequence[str]]
) -> Layout:
    """Infer the layout from the header, if there is one, and the first rows. Report it too.

    Raises:
        InputError: the table can be read in several ways, and the options do not say which.
    """
    columns = sample_columns(source, names, rows)
    try:
        layout = exported_layout(source, columns)
        if layout is None:
            layout = _infer(Table(source, columns, has_header=names is not None))
    except InputError:
        source.roles = [
            (column.name, _REPORTED_ROLES.get(column.role, column.role)) for column in columns
        ]
        raise
    layout.report(source)
    return layout


def _infer(table: Table) -> Layout:
    assign_time_roles(table)
    assign_key_roles(table)
    find_numeric_times(table)
    values = table.listed_values or table.unassigned
    if not values:
        raise _no_values(table)

    orientation = find_orientation(table, values)
    if orientation is Orientation.COLUMNS_ARE_SIGNALS:
        return row_per_sample_layout(table, values)
    if orientation is Orientation.TRANSPOSED:
        raise _transposed(table, values)
    layout = row_per_series_layout(table, values)
    if orientation is Orientation.ROWS_MAY_BE_SERIES:
        table.source.warn(
            "each row is read as a series, but each column may be a signal. If the columns are "
            "signals, pick one with ",
            Option("channel"),
            ", or read them together with ",
            Option("channels", "all"),
            ". If the rows are series, confirm it with ",
            Option("form", "wide"),
            ".",
        )
    return layout


def _no_values(table: Table) -> InputError:
    example = ""
    if texts := table.with_role("text"):
        example = f" ({texts[-1].title} is text, such as {shown_list(texts[-1].cells[:3])})"
    return table.source.error(
        f"no column of numbers is left for the values{example}. Name one with ",
        Option("columns"),
        ", or check ",
        Option("delimiter"),
        ", ",
        Option("header_line"),
        ", ",
        Option("time_column"),
        " and ",
        Option("label_column"),
        ".",
    )


def _transposed(table: Table, values: list[Column]) -> InputError:
    return table.source.error(
        f"there are {table.row_count} rows of {len(values):,} values, but a table has one column "
        "per channel. Save it transposed. If the columns really are the channels, use ",
        Option("form", "recording"),
        ".",
    )
