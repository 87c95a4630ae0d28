"""Decides whether each row of a table is a series, or each column is a signal.

Rows are series unless a rule shows that the columns are signals. Several signals are read only
after the user has picked among them, so that verdict usually leads to an error which offers both
readings. If the evidence for series is just as good, the rows are read, with a warning.

The three lists of rules at the end of this file give the whole decision.
"""

from enum import Enum, auto
from functools import cached_property

from .. import column_names
from ..columns import DATE_PATTERN, Column
from ..kinds import Kind
from ..rules import Rules, decide
from . import measures
from .measures import MAX_USUAL_CHANNELS
from .table import Table

_MAX_FEW_COLUMNS = 8  # This many columns may well be signals, even if their names count steps.
_MAX_COORDINATES = 3  # This many columns of measurements may be x, y and z.
_MIN_DISTINCT_MEASUREMENTS = 30
_MAX_FEW_ROWS = 5  # This many rows are too few to suggest a signal.
_MAX_ROWS_OF_SHORT_TABLE = 16
_ROWS_PER_COLUMN_OF_SHORT_TABLE = 2
_ROWS_PER_COLUMN_OF_TALL_TABLE = 4
_FAR_SHORTER = 4  # A row is far shorter than the length if the length is this many times longer.
_MIN_COLUMNS_FOR_WARNING = 4


class Orientation(Enum):
    ROWS_ARE_SERIES = auto()
    ROWS_MAY_BE_SERIES = auto()  # The rows are read as series, with a warning.
    COLUMNS_ARE_SIGNALS = auto()
    TRANSPOSED = auto()  # Each row seems to be a channel, which is refused.


def find_orientation(table: Table, values: list[Column]) -> Orientation:
    """Decide how to read `values`, the columns that are left after all roles have been given."""
    evidence = _Evidence(table, values)
    if stated := decide(_OPTION_RULES, evidence, otherwise=None):
        return stated
    orientation = decide(_EVIDENCE_RULES, evidence, otherwise=Orientation.ROWS_ARE_SERIES)
    if orientation is Orientation.COLUMNS_ARE_SIGNALS:
        return decide(_SECOND_LOOK_RULES, evidence, otherwise=Orientation.COLUMNS_ARE_SIGNALS)
    return orientation


class _Evidence:
    """What the rules know about a table. `count` is the number of columns of values."""

    def __init__(self, table: Table, values: list[Column]) -> None:
        self.table = table
        self.options = table.options
        self.values = values
        self.count = len(values)
        self.has_keys = bool(table.keys)
        self.step_columns = measures.step_columns(values)

    @cached_property
    def is_smooth_down_columns(self) -> bool:
        return measures.is_smooth_down_columns(self.step_columns or self.values)

    @cached_property
    def is_smooth_along_rows(self) -> bool:
        return measures.is_smooth_along_rows(self.step_columns or self.values)

    @property
    def is_smooth_only_down_columns(self) -> bool:
        """Whether the values look like signals, and no column names the rows."""
        if self.each_row_has_name:
            return False
        return self.is_smooth_down_columns and not self.is_smooth_along_rows

    @property
    def each_row_has_name(self) -> bool:
        return any(key.is_unique and key.kind != Kind.NUMBER for key in self.table.keys)

    @property
    def is_tall(self) -> bool:
        """Whether there are far more rows than columns, and no column names the rows."""
        rows_per_column = 1 if self.options.recordings else _ROWS_PER_COLUMN_OF_TALL_TABLE
        return self.table.row_count > rows_per_column * self.count and not self.each_row_has_name

    @property
    def only_times_identify_rows(self) -> bool:
        return self.table.has_times and not any(key.is_unique for key in self.table.keys)

    @property
    def wants_many_untimed_channels(self) -> bool:
        """Whether `channels="all"` would make an unusual number of channels, with no times."""
        is_many = self.count > MAX_USUAL_CHANNELS
        return self.options.channels == "all" and is_many and not self.table.has_times

    @property
    def has_usual_step_names(self) -> bool:
        """Whether the steps have names such as v1, t1 or plain 1, and not such as temp1."""
        if not self.step_columns:
            return False
        prefix = column_names.folded(self.step_columns[0].name_pattern)
        return prefix in column_names.STEP_PREFIXES

    @property
    def has_prefixed_step_names(self) -> bool:
        """Whether the steps have names such as v1. pandas gives plain numbers to signals too."""
        return self.has_usual_step_names and self.step_columns[0].name_pattern != "#"

    @property
    def has_few_columns_beside_times(self) -> bool:
        limit = _MAX_FEW_COLUMNS if self.has_usual_step_names else MAX_USUAL_CHANNELS
        return self.table.has_times and self.count <= limit

    @property
    def has_descriptive_names(self) -> bool:
        """Whether there is a header, in which some name of a value does not count steps."""
        return self.table.has_header and len(self.step_columns) != self.count

    @cached_property
    def names_quantities(self) -> bool:
        """Whether the header names different quantities, such as `temp, wind` or `I, II, V1`."""
        if not self.table.has_header or self._letters_count_steps:
            return False
        if not self.step_columns:
            return True
        if len(self.step_columns) > _MAX_FEW_COLUMNS or self.has_keys:
            return False
        # A few numbered names beside other measurements are quantities too, as in I, II, V1, V2.
        others = [column for column in self.values if column not in self.step_columns]
        return not all(column.holds_integers for column in others)

    @property
    def _letters_count_steps(self) -> bool:
        """Whether the names are a, b, ..., in a table that is not simply a few tall columns."""
        if [column.folded_name for column in self.values[:2]] != ["a", "b"]:
            return False
        return self.has_keys or self.count > _MAX_FEW_COLUMNS or not self.is_tall


# Rules by which the options, or a column named "value", settle the question.


def _form_is_wide(found: _Evidence) -> bool:
    """Example: `form="wide"`."""
    return found.options.form == "wide"


def _form_is_long_or_recording(found: _Evidence) -> bool:
    """Example: `form="long"`."""
    return found.options.form in ("long", "recording")


def _all_channels_of_labelled_rows(found: _Evidence) -> bool:
    """An index with several channels implies `channels="all"`, so that is weak evidence.

    Example: `name, v1, ..., v24` with `channels="all"`.
    """
    if not found.wants_many_untimed_channels:
        return False
    names_allow_series = bool(found.step_columns) or not found.table.has_header
    return found.table.is_ucr_file or (found.has_keys and names_allow_series)


def _all_channels_of_few_long_rows(found: _Evidence) -> bool:
    """Example: 3 rows of 500 numbers with `channels="all"`."""
    has_few_rows = found.table.row_count <= MAX_USUAL_CHANNELS
    return found.wants_many_untimed_channels and not found.has_keys and has_few_rows


def _one_column_of_values(found: _Evidence) -> bool:
    """Example: `time, flow`."""
    return found.count == 1


def _channels_are_picked(found: _Evidence) -> bool:
    """Example: `x, y, z` with `channel="y"`."""
    return found.options.picks_channels


def _column_is_named_value(found: _Evidence) -> bool:
    """Example: `time, value, error`."""
    return bool(found.table.named(column_names.VALUE)) and not found.table.listed_values


def _values_of_series_are_listed(found: _Evidence) -> bool:
    """Example: `columns="jan:dec"`, unless recordings are asked for."""
    return bool(found.table.listed_values) and not found.options.recordings


# Rules that weigh the names and the values.


def _length_equals_column_count(found: _Evidence) -> bool:
    """Example: `temp, wind, rain` with `length=3`."""
    return found.options.length_in_file == found.count


def _columns_are_named_by_dates(found: _Evidence) -> bool:
    """Example: `country, 2024-01-01, 2024-01-02, ...`."""
    return bool(found.step_columns) and found.step_columns[0].name_pattern == DATE_PATTERN


def _is_ucr_file(found: _Evidence) -> bool:
    """Example: Coffee_TRAIN.tsv, with no header and no times."""
    return found.table.is_ucr_file and not found.table.has_times


def _length_fits_without_extra_columns(found: _Evidence) -> bool:
    """The length equals the number of steps, or the number of columns other than a class.

    Example: `lat, v1, ..., v12` with `length=12`. Smooth, named quantities remain signals.
    """
    may_have_class = found.values[0].holds_integers or found.values[-1].holds_integers
    count_without_class = found.count - 1 if may_have_class else found.count
    if found.options.length_in_file not in (count_without_class, len(found.step_columns)):
        return False
    return not (found.names_quantities and found.is_smooth_down_columns)


def _times_have_fractions(found: _Evidence) -> bool:
    """The time of a whole series is a date or an integer, so fractions are times of samples.

    Example: `time, v1, ..., v24`, where the time is 0, 0.25, 0.5, ...
    """
    if not found.only_times_identify_rows or not found.table.time:
        return False
    time = found.table.time[0]
    return time.kind == Kind.NUMBER and not time.holds_integers


def _few_columns_beside_times(found: _Evidence) -> bool:
    """Example: `date, open, high, low, close`."""
    return found.only_times_identify_rows and found.has_few_columns_beside_times


def _quantities_beside_times(found: _Evidence) -> bool:
    """Example: a date and 30 named sensors, whose values jump about along each row."""
    if not found.only_times_identify_rows:
        return False
    return found.names_quantities and not found.is_smooth_along_rows


def _quantities_are_smooth_down_columns(found: _Evidence) -> bool:
    """Example: `temp, wind, rain`, each of which changes slowly from row to row."""
    return found.names_quantities and found.is_smooth_down_columns


def _quantities_are_smooth_along_rows(found: _Evidence) -> bool:
    """Example: `one, two, ..., twelve`, where each row is a smooth curve."""
    return found.names_quantities and found.is_smooth_along_rows


def _too_many_quantities_for_channels(found: _Evidence) -> bool:
    """Example: 24 columns with unrelated names, and no smoothness in either direction."""
    return found.names_quantities and found.count > MAX_USUAL_CHANNELS


def _quantities_in_unnamed_rows(found: _Evidence) -> bool:
    """Example: `x, y, z` above 100 rows of noise."""
    if not found.names_quantities or found.each_row_has_name:
        return False
    return found.is_tall or found.table.row_count > _MAX_FEW_ROWS


def _quantities_differ_in_magnitude(found: _Evidence) -> bool:
    """Example: `city, population, birth_rate`, with a row for each of 20 cities."""
    if not found.names_quantities or found.table.row_count <= _MAX_FEW_ROWS:
        return False
    return measures.differ_in_magnitude(found.values)


def _quantities_in_few_or_named_rows(found: _Evidence) -> bool:
    """Example: `name, spring, summer, autumn, winter`, with a different name in each row."""
    return found.names_quantities


def _smooth_columns_are_many_and_keyed(found: _Evidence) -> bool:
    """Series that are sorted by class or by offset make the columns look smooth.

    Example: a class and 24 unnamed columns, with the rows sorted by class.
    """
    is_many = found.count > _MAX_FEW_COLUMNS
    return found.is_smooth_only_down_columns and found.has_keys and is_many


def _smooth_columns_are_named_as_steps(found: _Evidence) -> bool:
    """Names such as v1 outweigh smoothness, if they are many or an id or a label is beside them.

    Example: `id, v1, v2, v3, v4`.
    """
    if not found.is_smooth_only_down_columns or not found.has_prefixed_step_names:
        return False
    return found.count > _MAX_FEW_COLUMNS or bool(found.table.with_role("id", "label"))


def _columns_are_smooth(found: _Evidence) -> bool:
    """Example: six unnamed random walks side by side."""
    return found.is_smooth_only_down_columns


def _tall_and_too_narrow_for_series(found: _Evidence) -> bool:
    """Example: 100 rows of three unnamed measurements, or of 10 numbers with `length=64`."""
    if found.has_keys or not found.is_tall:
        return False
    if _FAR_SHORTER * found.count <= (found.options.length_in_file or 0):
        return True
    if found.options.recordings:
        return found.count <= MAX_USUAL_CHANNELS
    holds_measurements = found.values[0].distinct >= _MIN_DISTINCT_MEASUREMENTS
    return holds_measurements and found.count <= _MAX_COORDINATES


# Rules that take a second look at a table whose columns seem to be signals.


def _length_is_known(found: _Evidence) -> bool:
    """A length that fitted the rows would have settled the question above.

    Example: six columns with `length=64`.
    """
    return bool(found.options.length_in_file)


def _too_few_columns_to_doubt(found: _Evidence) -> bool:
    """Example: three columns, or up to 16 if recordings are asked for."""
    if found.options.recordings:
        return found.count <= MAX_USUAL_CHANNELS
    return found.count < _MIN_COLUMNS_FOR_WARNING


def _columns_differ_in_magnitude(found: _Evidence) -> bool:
    """Example: one column is near 1000, and another is near 0.5."""
    return measures.differ_in_magnitude(found.values)


def _each_row_has_series_name(found: _Evidence) -> bool:
    """Example: `name, north, east, south, west`, with a different name in each row."""
    series = found.table.with_role("series")
    return any(column.is_unique and column.kind == Kind.TEXT for column in series)


def _rows_look_like_windows(found: _Evidence) -> bool:
    """Example: each unnamed row holds six samples of one signal, shifted by one from the last."""
    if found.has_descriptive_names or found.has_few_columns_beside_times:
        return False
    return measures.is_as_close_along_rows(found.values)


def _too_few_rows_for_signals(found: _Evidence) -> bool:
    """Example: eight named columns, ten rows and no times."""
    if not found.has_descriptive_names or found.table.has_times:
        return False
    limit = min(_ROWS_PER_COLUMN_OF_SHORT_TABLE * found.count, _MAX_ROWS_OF_SHORT_TABLE)
    return found.table.row_count <= limit


_OPTION_RULES: Rules[_Evidence, Orientation | None] = (
    (_form_is_wide, Orientation.ROWS_ARE_SERIES),
    (_form_is_long_or_recording, Orientation.COLUMNS_ARE_SIGNALS),
    (_all_channels_of_labelled_rows, Orientation.ROWS_ARE_SERIES),
    (_all_channels_of_few_long_rows, Orientation.TRANSPOSED),
    (_one_column_of_values, Orientation.COLUMNS_ARE_SIGNALS),
    (_channels_are_picked, Orientation.COLUMNS_ARE_SIGNALS),
    (_column_is_named_value, Orientation.COLUMNS_ARE_SIGNALS),
    (_values_of_series_are_listed, Orientation.ROWS_ARE_SERIES),
)

_EVIDENCE_RULES: Rules[_Evidence, Orientation] = (
    (_length_equals_column_count, Orientation.ROWS_ARE_SERIES),
    (_columns_are_named_by_dates, Orientation.ROWS_ARE_SERIES),
    (_is_ucr_file, Orientation.ROWS_ARE_SERIES),
    (_length_fits_without_extra_columns, Orientation.ROWS_ARE_SERIES),
    (_times_have_fractions, Orientation.COLUMNS_ARE_SIGNALS),
    (_few_columns_beside_times, Orientation.COLUMNS_ARE_SIGNALS),
    (_quantities_beside_times, Orientation.COLUMNS_ARE_SIGNALS),
    (_quantities_are_smooth_down_columns, Orientation.COLUMNS_ARE_SIGNALS),
    (_quantities_are_smooth_along_rows, Orientation.ROWS_ARE_SERIES),
    (_too_many_quantities_for_channels, Orientation.ROWS_ARE_SERIES),
    (_quantities_in_unnamed_rows, Orientation.COLUMNS_ARE_SIGNALS),
    (_quantities_differ_in_magnitude, Orientation.COLUMNS_ARE_SIGNALS),
    (_quantities_in_few_or_named_rows, Orientation.ROWS_ARE_SERIES),
    (_smooth_columns_are_many_and_keyed, Orientation.ROWS_ARE_SERIES),
    (_smooth_columns_are_named_as_steps, Orientation.ROWS_ARE_SERIES),
    (_columns_are_smooth, Orientation.COLUMNS_ARE_SIGNALS),
    (_tall_and_too_narrow_for_series, Orientation.COLUMNS_ARE_SIGNALS),
)

_SECOND_LOOK_RULES: Rules[_Evidence, Orientation] = (
    (_length_is_known, Orientation.COLUMNS_ARE_SIGNALS),
    (_too_few_columns_to_doubt, Orientation.COLUMNS_ARE_SIGNALS),
    (_columns_differ_in_magnitude, Orientation.COLUMNS_ARE_SIGNALS),
    (_each_row_has_series_name, Orientation.ROWS_MAY_BE_SERIES),
    (_rows_look_like_windows, Orientation.ROWS_MAY_BE_SERIES),
    (_too_few_rows_for_signals, Orientation.ROWS_MAY_BE_SERIES),
)
