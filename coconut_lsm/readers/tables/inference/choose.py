"""Works out a table's layout. Rows are series unless something shows the columns to be signals.

Signals are read only once the values are picked, so such a table is refused with both readings.
Where the evidence is as good for series, its rows are read, with a warning.
"""

from collections.abc import Sequence

from ....errors import InputError
from ...source.file import Source, listed
from .. import column_names
from ..columns import FEW, Column, close_along_rows, columns_of, run_of, smoothness
from ..kinds import Kind
from ..layout import Layout, exported_recordings, exported_series
from .roles import Roles
from .row_per_sample import tall_layout
from .row_per_series import is_ucr, wide_layout

_UNDECIDED = {"": "numbers", "clock": "time", "spare": "left out"}


def infer_layout(
    source: Source, names: Sequence[str] | None, rows: Sequence[Sequence[str]]
) -> Layout:
    columns = columns_of(source, names, rows)
    try:
        layout = _exported(source, columns) or _inferred(Roles(source, columns, names is not None))
    except InputError:
        source.roles = [(c.name, _UNDECIDED.get(c.role, c.role)) for c in columns]
        raise
    layout.report(source)
    return layout


def _exported(source: Source, columns: list[Column]) -> Layout | None:
    options = source.options
    steered = options.first_column or options.columns or options.format == "ucr"
    if steered or {options.label_column, options.time_column} - {None, "none"}:
        return None
    layout = exported_series(source, columns) if options.form in (None, "wide") else None
    return layout or (
        exported_recordings(source, columns) if options.form in (None, "long") else None
    )


def _inferred(roles: Roles) -> Layout:
    if not (values := roles.listed or roles.free):
        text = [
            f" ({c.title} is text, such as {listed(c.cells[:3])})" for c in roles.having("text")
        ]
        raise roles.source.error(
            f"no column of numbers is left for the values{''.join(text[-1:])}. Name one with "
            "--columns, or check --delimiter, --header-line, --time-column and --label-column."
        )
    wide = _as_told(roles, values)
    if wide or (wide is None and _rows_are_series(roles, values)):
        return wide_layout(roles, values)
    if wide is None and _rows_may_be_series(roles, values):
        layout = wide_layout(roles, values)
        roles.source.warn(
            "each row is read as a series, but each column may be a signal. If so, pick one with "
            "--channel, or read them together with --channels all. If not, say so with --form wide."
        )
        return layout
    return tall_layout(roles, values)


def _as_told(roles: Roles, values: list[Column]) -> bool | None:
    """Say whether rows are series, if the options or a column called value settle it."""
    options = roles.options
    if options.form:
        return options.form == "wide"
    if options.channels == "all" and len(values) > FEW and not roles.timed:
        if is_ucr(roles) or (roles.keys and (run_of(values) or not roles.named)):
            return True  # an index of several channels implies "all"
        if not roles.keys and roles.rows <= FEW:
            raise roles.source.error(
                f"there are {roles.rows} rows of {len(values):,} values, but a table has a column "
                "for each channel. Save it transposed; or if the columns are the channels, use "
                "--form recording."
            )
    if (
        len(values) == 1
        or options.picks_channels
        or (roles.called(column_names.VALUE) and not roles.listed)
    ):
        return False
    return True if roles.listed and not options.recordings else None


def _rows_are_series(roles: Roles, values: list[Column]) -> bool:
    options, keys, count, run = roles.options, roles.keys, len(values), run_of(values)
    if options.width == count or (run and run[0].family == "date"):
        return True
    if is_ucr(roles) and not roles.timed:
        return True
    down, along = smoothness(run or values)
    rows_named = any(column.unique and column.kind != Kind.NUMBER for column in keys)
    # Names that do not count steps are those of different quantities, as are I, II, V1, ..., V6.
    beside_run = len(run) <= 8 and not keys and not all(c.whole or c in run for c in values)
    many_rows = roles.rows > (1 if options.recordings else 4) * count and not rows_named
    lettered = [column.word for column in values[:2]] == ["a", "b"]
    lettered = lettered and bool(keys or count > 8 or not many_rows)
    unlike = roles.named and not lettered and (not run or beside_run)
    less_a_class = count - (values[0].whole or values[-1].whole)
    if options.width in (less_a_class, len(run)) and not (unlike and down):
        return True
    if roles.timed and not any(column.unique for column in keys):
        fractions = any(c.kind == Kind.NUMBER and not c.whole for c in roles.time[:1])
        if fractions or count <= _most_timed(run) or (unlike and not along):
            return False
    if unlike:
        doubtful = many_rows or (roles.rows > 5 and (_scattered(values) or not rows_named))
        return not down and (along or count > FEW or not doubtful)
    if down and not along and not rows_named:
        # Classes in order make a column look smooth, and so do series of rising levels.
        stepped = _counts_positions(run) and run[0].family != "#"  # pandas numbers signals too
        keyed = bool(keys) and (count > 8 or bool(stepped and roles.having("id", "label")))
        return keyed or (stepped and count > 8)
    narrow = FEW if options.recordings else 3 if values[0].distinct >= 30 else 0
    narrow = max(narrow, (options.width or 0) // 4)  # far too few for a series
    return bool(keys) or not many_rows or count > narrow


def _rows_may_be_series(roles: Roles, values: list[Column]) -> bool:
    """Say whether a table that looks like signals has as much to show for a series a row."""
    options, count, run = roles.options, len(values), run_of(values)
    if options.width or count < 4 or (options.recordings and count <= FEW) or _scattered(values):
        return False
    if any(column.unique and column.kind == Kind.TEXT for column in roles.having("series")):
        return True
    if not roles.named or len(run) == count:
        return close_along_rows(values) and not (roles.timed and count <= _most_timed(run))
    return not roles.timed and roles.rows <= min(2 * count, FEW)  # too few samples for a signal


def _counts_positions(run: list[Column]) -> bool:
    return bool(run) and column_names.folded(run[0].family) in column_names.POSITION


def _most_timed(run: list[Column]) -> int:
    """Up to this many columns beside a time are signals, whatever their values."""
    return FEW // 2 if _counts_positions(run) else FEW


def _scattered(values: list[Column]) -> bool:
    """Say whether the columns differ in size as different quantities do."""
    sizes = [size for column in values[:64] if (size := abs(column.numbers).max(initial=0))]
    return max(sizes, default=0) > 100 * min(sizes, default=0)
