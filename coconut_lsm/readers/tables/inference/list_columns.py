"""The layout of a JSON or Parquet table that holds a whole series in one cell, as a list."""

from collections.abc import Sequence

from ....messages import Option
from ...source.quoting import shown, shown_list
from ...source.source import Source
from .. import column_names
from ..columns import Column, columns_in_option
from ..kinds import Kind
from ..layout import Layout

_USUAL_LIST_NAMES = (*column_names.VALUE, "series", "target", "data")
_USABLE_OPTIONS = ("channel", "channels", "array", "label_column", "time_column", "missing_value")


def choose_list_column(source: Source, lists: Sequence[str], scalars: list[Column]) -> str | None:
    """Return the name of the list that holds the series, or None if a plain column has the values.

    Args:
        lists: the names of the columns that hold lists.
        scalars: the other columns.
    """
    name = source.options.array
    if name is None:
        usual = column_names.find_preferred(lists, range(len(lists)), _USUAL_LIST_NAMES)
        if not lists or _values_are_scalars(source, scalars, has_usual_list=usual is not None):
            return None
        if usual is not None:
            name = lists[usual]
        else:
            _refuse_if_rows_may_be_samples(source, lists, scalars)
            name = lists[0] if len(lists) == 1 else None
    if not lists:
        raise source.error("there are no lists. Leave out ", Option("array"), ".")
    if name is None or name not in lists:
        raise source.error(
            f"the lists are {shown_list(lists)}. Pick one of them with ", Option("array"), "."
        )
    source.note(f"values in {shown(name)}")
    return name


def _values_are_scalars(source: Source, scalars: list[Column], has_usual_list: bool) -> bool:
    """Say whether the options or the name "value" point to a plain column of numbers.

    That name does not count if a list has a usual name too, or if each row names its own series.
    """
    options = source.options
    if options.columns:
        return True
    picks = options.channels if isinstance(options.channels, tuple) else [options.channel]
    names = [column_names.folded(str(pick)) for pick in picks]
    each_row_is_a_series = any(
        column.folded_name in column_names.SERIES and column.is_unique and len(column.cells) > 1
        for column in scalars
    )
    if not has_usual_list and not each_row_is_a_series:
        names += column_names.VALUE
    return any(column.kind == Kind.NUMBER and column.folded_name in names for column in scalars)


def _refuse_if_rows_may_be_samples(
    source: Source, lists: Sequence[str], scalars: list[Column]
) -> None:
    """Refuse rows that have a date and a measurement beside the lists, but no text to name them."""
    kinds = {column.kind for column in scalars}
    measurements = [
        column
        for column in scalars
        if column.kind == Kind.NUMBER
        and not column.holds_integers
        and not column_names.is_role_name(column.name)
    ]
    if measurements and Kind.DATE in kinds and Kind.TEXT not in kinds:
        raise source.error(
            "if each list is a series, use ",
            Option("array", lists[0]),
            ". If each row is a sample, use ",
            Option("channel", measurements[0].name),
            ".",
        )


def list_layout(source: Source, columns: list[Column], list_name: str | None) -> Layout:
    """Find the id, the time and the label beside the list of values, and report the layout.

    The columns of lists must have their role already. `list_name` is None if each record is a bare
    list, with no columns.
    """
    source.refuse_options_except(_USABLE_OPTIONS, "one list per series")
    names = [column.name for column in columns]
    scalar_positions = [column.position for column in columns if not column.role]

    def by_name(preferred: Sequence[str]) -> list[Column]:
        position = column_names.find_preferred(names, scalar_positions, preferred)
        return [] if position is None else [columns[position]]

    def by_option_or_name(option: str, preferred: Sequence[str]) -> list[Column]:
        if getattr(source.options, option) is None:
            return by_name(preferred)
        return columns_in_option(source, option, columns)

    ids = by_name(["id"])
    label = by_option_or_name("label_column", (*column_names.LABEL, *column_names.SERIES))
    time = by_option_or_name("time_column", (*column_names.TIME, *column_names.PERHAPS_TIME))
    if ids and (ids == label or not ids[0].holds_ids):
        if not label and source.options.label_column is None:
            label = ids
        ids = []
    layout = Layout(
        "wide",
        columns,
        values=[column for column in columns if column.name == list_name][:1],
        label=label,
        time=time,
        series=[],
        id=ids[0] if ids else None,
    )
    layout.report(source)
    return layout
