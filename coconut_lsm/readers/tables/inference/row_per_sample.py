"""The layout of a table with a sample a row. A column names series only if the times say so."""

import re
from itertools import combinations

import numpy as np

from ...advice import flags
from ...batch import Array
from ...source.file import listed
from .. import column_names
from ..columns import Column, in_order, steps, uneven
from ..dates import joined, moments
from ..kinds import Kind
from ..layout import Layout
from .roles import Roles

_NUMBERED = re.compile(r"(\D{0,99}?)\d{1,9}\W*")


def tall_layout(roles: Roles, numbers: list[Column]) -> Layout:
    options, values, times = roles.options, _picked(roles, numbers), _times(roles)
    named = roles.having("series", "id")
    others = [column for column in roles.keys if 2 * column.cells.count("") < roles.rows]
    others += [c for c in roles.free if c.whole and c not in values and not c.unique]
    if options.form == "recording":
        series = []
    elif roles.label:
        series = named[:1] if named and not roles.label[1:] else roles.label
    else:
        series = [column for column in named if column.kind != Kind.NUMBER]
        series = roles.keys[:1] if options.form == "long" else series
        series = _keys(roles, times, series, [c for c in others if c not in series], numbers[0])
    if options.form == "long" and not series:
        raise roles.source.error("no column names the series. Use --label-column.")

    unproven = unsorted = ""  # a column that has not changed yet may do so after the first rows
    idle = [c for c in others if c.role and c.distinct == 1 and not c.is_remark]
    time = [] if options.time_column == "none" else roles.time
    if not roles.label and options.form != "recording":
        doubtful = series and series == idle[:1] and not (series[0].names_series or options.form)
        if doubtful and (time or (times is None and not _heads_rows(series[0]))):
            unproven = _advice([], series[0])
        spare = [c for c in idle if c not in series and (series or c.names_series)]
        if spare and times is not None and in_order(steps(times, series)):
            unsorted = _advice(series, spare[0])
        sites = [c for c in others if c.names_series and c.word.endswith("no") and c not in series]
        if doubtful and sites:  # an agency's name, which the files of all its sites share
            unsorted = f"To tell sites apart, use {flags(label_column=sites[0].reference)}."
            roles.source.warn(f"it is named by {series[0].title}, as others may be. {unsorted}")
    if roles.guessed_time and not unsorted:
        column = flags(time_column=roles.time[0].reference)
        unsorted = f"To sort them, use {column}. To keep their order, use --time-column none."
    passed_over = [c for c in roles.free[:1] if c.name == "t" and c not in values]
    if passed_over and not (roles.timed or options.time_column):
        roles.source.warn(
            "the rows keep their order, since t is in no order and on no grid. To sort by it, use "
            f"{flags(time_column='t')}. If it holds no times, say so with --time-column none."
        )

    ids = series if series == roles.having("id") else []
    label = (
        roles.label or [c for c in roles.having("label") if c not in series] or series * (not ids)
    )
    label = label if series and options.label_column != "none" else []
    form = "long" if series else "recording" if roles.timed or options.form else "column"
    keys = label, time, series, next(iter(ids), None)
    return Layout(form, roles.columns, values, *keys, False, len(values), (), unproven, unsorted)


def _picked(roles: Roles, numbers: list[Column]) -> list[Column]:
    options, source = roles.options, roles.source
    if options.channels == "all" or (len(numbers) == 1 and not options.picks_channels):
        return [numbers[place] for place in source.arranged([column.name for column in numbers])]
    in_place = sorted({*numbers, *roles.counted_times}, key=lambda column: column.position)
    counted = _in_order_of_number(roles, in_place)
    names = [column.name or str(place) for place, column in enumerate(counted)]
    if options.picks_channels:
        picked = [counted[place] for place in source.channels(names)]
        if picked == counted[:1] and picked[0] not in numbers:
            first = flags(channel=counted.index(numbers[0]))
            source.note(f"channel 0 holds the times, so this is {first}")
            return numbers[:1]
        if times := [column.title for column in picked if column not in numbers]:
            raise source.error(f"{times[0]} holds times. Pick a column of values, by its name.")
        for column in picked:
            if not column.sure and counted.index(column) != in_place.index(column):
                source.warn(
                    f"channel {counted.index(column)} is {column.title}, as the columns are "
                    f"counted in the order {listed([c.reference for c in counted])}. "
                    f"A name is safer: {flags(channel=column.reference)}."
                )
        return picked
    if not roles.listed and (usual := roles.called(column_names.VALUE)):
        return usual[:1]
    likely = sorted(numbers, key=lambda column: column.distinct == 1)[:8]  # what varies comes first
    each = [flags(channel=c.name if names.count(c.name) == 1 else counted.index(c)) for c in likely]
    raise source.error(
        f"there are {len(numbers)} columns of values. If each is a signal, pick one: "
        f"{', '.join(each)}{', ...' if numbers[8:] else ''}; or read them together with "
        "--channels all. If each row is a series, use --form wide. If one holds times or the "
        "names of series, say which with --time-column or --label-column."
    )


def _in_order_of_number(roles: Roles, columns: list[Column]) -> list[Column]:
    """Order columns as --channel counts them. Scripts rely on these numbers, so they never change.

    Numbered names such as ch1, ch2 come first if most are such, or else the bare measurements.
    """
    plain = [c for c in columns if c.bare and c.word not in column_names.LABEL]
    stems = {c: found[1].casefold() for c in plain if (found := _NUMBERED.fullmatch(c.name))}
    run = len(set(stems.values())) == 1 and 2 * len(stems) > max(len(plain), 2)
    first, left = list(stems) if run else plain, columns[0]
    keyed = any(key.position < left.position or key.role != "text" for key in roles.keys)
    if left not in first and not keyed and (left.position == 0 or left not in plain):
        return columns  # the table's first values are never passed over
    return sorted(columns, key=lambda column: column not in first)


def _times(roles: Roles) -> Array | None:
    """The times of the first rows, as numbers. Those that cannot be read are counted."""
    time = roles.time or roles.having("clock")
    if not roles.time and not roles.options.time_column and any(c.kind != Kind.CLOCK for c in time):
        raise roles.source.error(
            f"the date is spread over {' and '.join(column.title for column in time)}. Name its "
            "parts with --time-column, year first; or if the rows are in order, use "
            "--time-column none."
        )
    if not time or (len(time) == 1 and len(time[0].numbers) == roles.rows):
        return time[0].numbers if time else None
    cells, seen = joined([column.cells for column in time]), {"": 0}
    found = moments(cells if roles.time else [f"2000-1-1 {cell}" for cell in time[0].cells])
    return (
        np.array([seen.setdefault(cell, len(seen)) for cell in cells]) if found is None else found
    )


def _heads_rows(column: Column) -> bool:
    return column.position == 0 and column.word not in column_names.STATE


def _advice(keys: list[Column], column: Column) -> str:
    both, alone = (",".join(c.reference for c in some) for some in ([*keys, column], keys))
    return (
        f"If {column.title} names series, use {flags(label_column=both)}. "
        f"If not, use {flags(label_column=alone) if keys else '--form recording'}."
    )


def _keys(
    roles: Roles, times: Array | None, keys: list[Column], others: list[Column], value: Column
) -> list[Column]:
    """Add to `keys`, which are certain, those of `others` that name series too."""
    if times is not None:
        running = in_order(steps(times)) and len(set(times)) > 1
        others = [c for c in others if not (c.unique and running)]  # row names, or serial numbers
        keys = [*keys, *_that_part_repeats(roles, times, keys, others)]
    for column in sorted(others, key=lambda column: column.distinct == 1):
        if column in keys or not column.role or (column.is_remark and column.role != "series"):
            continue
        leads, named = column.position < value.position, column.names_series
        if column.distinct == 1:
            verdict: bool | None = not keys and (leads or (named and times is None))
        elif times is None:
            found = steps(np.arange(roles.rows), [column])
            heads = _heads_rows(column) and not uneven(found)
            verdict = False if keys or not len(found) else heads or None
        else:
            verdict = _evens_out(times, keys, column)
        if verdict is None and not named and (times is None or (leads and not keys)):
            advice = _advice(keys, column)
            raise roles.source.error(f"this is one recording, or several series. {advice}")
        if verdict or (verdict is None and named and not keys):
            keys = [*keys, column]
    return sorted(keys, key=lambda column: (column.role != "series", column.position))


def _that_part_repeats(
    roles: Roles, times: Array, keys: list[Column], others: list[Column]
) -> tuple[Column, ...]:
    """Where many rows share a time, give the fewest columns that tell all of them apart."""
    repeats = (steps(times, keys, sort=True) == 0).sum()
    if repeats > (0.1 * len(times) if in_order(steps(times, keys)) else 1):
        for some in (some for count in (1, 2, 3) for some in combinations(others[:8], count)):
            if steps(times, [*keys, *some], sort=True).all():
                if numbers := [column for column in some if not column.role]:
                    rest = [*keys, *(column for column in some if column is not numbers[0])]
                    raise roles.source.error(f"rows share a time. {_advice(rest, numbers[0])}")
                return some
    return ()


def _evens_out(times: Array, keys: list[Column], column: Column) -> bool | None:
    """Say whether the steps in time are more even within the column's groups. None if unclear."""
    before, after = steps(times, keys, sort=True), steps(times, [*keys, column], sort=True)
    if len(after) == len(before):  # it only repeats what the keys say
        return False
    if uneven(before) > 0.3 * len(before) and uneven(after) >= 0.3 * len(after):
        return None if keys or in_order(steps(times)) else True
    return None if uneven(after) == uneven(before) else uneven(after) < uneven(before)
