"""The layout of a table with a series a row: its label, and the columns that are not values."""

import re

import numpy as np

from ...advice import flags
from ...source.file import listed
from .. import column_names
from ..columns import Column, run_of
from ..kinds import Kind
from ..layout import Layout
from .roles import Roles

_FIRST_ADVICE = "Use --first-column label or --first-column value."


def is_ucr(roles: Roles) -> bool:
    return not roles.named and bool(re.search("(?i)_(train|test)$", roles.source.stem))


def wide_layout(roles: Roles, values: list[Column]) -> Layout:
    source, options, first = roles.source, roles.options, roles.columns[0]
    source.numbered_channels(1)
    texts = sorted(
        roles.having("text"), key=lambda column: column.is_remark and column.position > 0
    )
    label = roles.label or [*roles.having("label", "series"), *texts][:1]
    ends: dict[int, str] = {}
    time = roles.time
    if not roles.listed:
        if run := run_of(values):
            beside = [column for column in values if column not in run]
            if not (roles.timed or options.time_column):
                time = [c for c in beside if c.whole and c.word in column_names.OFTEN_TIME][:1]
            targets = [
                c for c in beside if c.word in column_names.LABEL or (c is first and c.word == "y")
            ]
            label = label or targets[:1]
            if not roles.keys and first in beside and first not in time and first.whole:
                label = [first]
            if (values := _by_number(run)) != run:
                source.note("values put in the order of their column names")
        unkeyed = not (label or roles.keys or roles.timed or options.first_column)
        if unkeyed and values[0] is first and _starts_with_class(roles, values):
            label, values = [first], values[1:]
        if _ends_in_class(roles, values, bool(label)):
            label, values = label or values[-1:], values[:-1]
        if options.width != len(values) and not all(column.whole for column in values[:64]):
            if unkeyed and not label and values[0] is first and _is_idle(values[:1]):
                ends[0] = _FIRST_ADVICE
            if not _has_class_first(roles) and _is_idle(values[-2:]) and all(values[-1].cells):
                ends[-1] = _last_advice(values, bool(label))
        if options.width and 0 < len(values) - options.width <= 3 and all(values[-1].cells):
            raise source.error(
                f"the rows have {len(values)} values, but the length is {options.width}. Name the "
                "columns of values with --columns, as in A:B. Only if all are values, use "
                f"--resample {options.width}."
            )
    in_parts = roles.time[1:] and roles.time[0].kind != Kind.DATE and not options.time_column
    time = [] if in_parts or options.time_column == "none" else time
    label = [] if options.label_column == "none" else label
    id_ = next(iter(roles.having("id")), None)
    return Layout("wide", roles.columns, values, label, time, [], id_, ends=tuple(ends.items()))


def _is_idle(columns: list[Column]) -> bool:
    """Say whether the last may be classes that the first rows hide, as sorted or padded rows do."""
    return columns[-1].whole and any(column.distinct == 1 for column in columns)


def _has_class_first(roles: Roles) -> bool:
    return is_ucr(roles) or roles.options.format == "ucr"


def _by_number(run: list[Column]) -> list[Column]:
    """Undo an alphabetical v1, v10, v2. Lags count backwards, so they stay as they are."""
    family = run[-1].family
    if not re.fullmatch(r"[^#]*[^#-]#\W*", family) or "lag" in family:
        return run
    numbers = {c: re.findall(r"\d+(?:\.\d+)?", c.name)[0] for c in run if c.family == family}
    return sorted(run, key=lambda column: float(numbers.get(column, -1)))


def _may_be_class(column: Column) -> bool:
    """One that is named like the steps beside it must vary, for series often start or end at 0."""
    return column.whole and column.family != "date" and not (column.family and column.distinct == 1)


def _stands_out(column: Column, others: list[Column]) -> bool:
    """Say whether so many whole numbers would be a surprise among the other columns' cells."""
    rest = np.concatenate([other.numbers for other in others])
    whole = int((rest % 1 == 0).sum())
    return whole < len(rest) and ((whole + 1) / (len(rest) + 2)) ** len(column.numbers) < 0.05


def _counts_up(column: Column) -> bool:
    return bool((np.diff(column.numbers) == 1).all())


def _starts_with_class(roles: Roles, values: list[Column]) -> bool:
    first, others, width = values[0], values[1:65], roles.options.width
    if not others or not _may_be_class(first):
        return False
    in_text = roles.source.suffix in (".tsv", ".txt") and not roles.named
    stands_out = _stands_out(first, others)
    repeats = 2 * first.distinct <= min(column.distinct for column in others[:3])
    repeats = repeats and (roles.rows > 3 or in_text)
    counts = roles.rows > 3 and _counts_up(first) and not _counts_up(others[0])
    if is_ucr(roles):
        return in_text or stands_out or repeats
    odd = stands_out or repeats or counts or (in_text and not all(c.whole for c in others))
    if not odd or roles.options.channels is not None:
        return False
    as_ucr = in_text and stands_out and (roles.rows == 1 or first.distinct > 1) and not counts
    if as_ucr or (width and 0 <= len(values) - width <= 1 + values[-1].whole):
        return width != len(values)
    raise roles.source.error(
        f"the first column holds whole numbers ({listed(first.cells[:3])}, ...) that could be "
        f"labels or the first value of each series. {_FIRST_ADVICE}"
    )


def _ends_in_class(roles: Roles, values: list[Column], labelled: bool) -> bool:
    last, others, width = values[-1], values[-65:-1], roles.options.width
    if _has_class_first(roles) or width == len(values):
        return False
    if not (others and _may_be_class(last) and all(last.cells)) or others[-1].whole:
        return False
    if width == len(values) - 1 or roles.rows < 3 or not _stands_out(last, others):
        return width == len(values) - 1
    raise roles.source.error(
        f"the last column holds whole numbers ({listed(last.cells[:3])}, ...) that could be "
        f"classes or the last value of each series. {_last_advice(values, labelled)}"
    )


def _last_advice(values: list[Column], labelled: bool) -> str:
    fewer, every = (flags(columns=f"{values[0].reference}:{c.reference}") for c in values[-2:])
    classes = fewer if labelled else flags(label_column=values[-1].reference)
    return f"If they are classes, use {classes}. If not, use {every}."
