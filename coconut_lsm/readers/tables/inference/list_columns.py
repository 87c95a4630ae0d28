"""Tables of JSON or Parquet that hold a whole series in one cell, as a list."""

from collections.abc import Sequence

from ...advice import flags
from ...source.file import Source, listed, shown
from .. import column_names
from ..columns import Column, chosen
from ..kinds import Kind
from ..layout import Layout

_USUAL = (*column_names.VALUE, "series", "target", "data")


def choose_list_column(source: Source, lists: Sequence[str], scalars: list[Column]) -> str | None:
    """Pick the list that holds the series, or None if the values are in a plain column."""
    options = source.options
    numbers = [column for column in scalars if column.kind == Kind.NUMBER]
    wanted = options.array
    if wanted is None:
        usual = column_names.first_named(lists, range(len(lists)), _USUAL)
        picks = options.channels if isinstance(options.channels, tuple) else [options.channel]
        one_each = any(c.word in column_names.SERIES and c.unique and c.cells[1:] for c in scalars)
        named = column_names.VALUE if usual is None and not one_each else ()
        named += tuple(column_names.folded(str(pick)) for pick in picks)
        if not lists or options.columns or any(column.word in named for column in numbers):
            return None
        kinds = {column.kind for column in scalars}
        measured = [
            column
            for column in numbers
            if not (column.whole or column_names.is_role_name(column.name))
        ]
        if usual is None and measured and Kind.DATE in kinds and Kind.TEXT not in kinds:
            raise source.error(
                f"if each list is a series, use {flags(array=lists[0])}. If each row is a sample, "
                f"use {flags(channel=measured[0].name)}."
            )
        wanted = lists[usual or 0] if usual is not None or len(lists) == 1 else None
    if wanted is None or wanted not in lists:
        choice = f"the lists are {listed(lists)}. Pick one of them with --array."
        raise source.error(choice if lists else "there are no lists. Leave out --array.")
    source.note(f"values in {shown(wanted)}")
    return wanted


def list_layout(source: Source, columns: list[Column], values: str | None) -> Layout:
    """Find the id, time and label beside the list. Columns of lists have a role already."""
    usable = ("channel", "channels", "array", "label_column", "time_column", "missing_value")
    source.takes_only(usable, "a list a series")
    names, free = [c.name for c in columns], [c.position for c in columns if not c.role]

    def found(option: str, usual: Sequence[str]) -> list[Column]:
        if getattr(source.options, option, None) is not None:
            return chosen(source, option, columns)
        number = column_names.first_named(names, free, usual)
        return [] if number is None else [columns[number]]

    ids = found("id", ["id"])
    label = found("label_column", (*column_names.LABEL, *column_names.SERIES))
    time = found("time_column", (*column_names.TIME, *column_names.PERHAPS_TIME))
    if ids and (ids == label or not ids[0].holds_ids):
        label, ids = label or ids * (source.options.label_column is None), []
    series = [column for column in columns if column.name == values][:1]
    layout = Layout("wide", columns, series, label, time, [], next(iter(ids), None))
    layout.report(source)
    return layout
