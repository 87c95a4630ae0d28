"""One table for each named rule, with a part of what the reader says about that table.

The keys are the names of the rules, without their underscore.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.readers.tables.test_evidence import RUN, WORDS, table

ROWS = 40
STEPS = np.arange(ROWS)
NOISE = np.random.default_rng(0).standard_normal((24, ROWS)).round(3)
SMOOTH = NOISE.cumsum(axis=1).round(3)
CURVES = (NOISE / 10 + np.arange(24)[:, None]).round(3)  # These are smooth along the rows.
WINDOWS = sliding_window_view(np.sin(np.arange(ROWS + 5) / 5).round(3), 6).T
A, B, C = NOISE[:3]
IRREGULAR = (abs(NOISE[3]) + 0.01).cumsum().round(3)
SHUFFLED = IRREGULAR[np.argsort(A)]
COUNTS = (500 + 100 * NOISE).astype(int)
DATES = (np.datetime64("2024-01-01") + STEPS).astype(str)
NAMES = [f"site {step}" for step in STEPS]
HALVES = np.repeat(["p", "q"], ROWS // 2)
SWITCHED = np.where(B > 0, "on", "off")
WEIR = ["weir"] * ROWS

SERIES = "one series per row"
SIGNALS = "If each is a signal, pick one"
WARNED = "but each column may be a signal"
ONE_OR_SEVERAL = "one recording, or several series"
FRACTIONS = "1.5,2.5,3.5\n"
CLASSES = "1,.5,.25,.75\n2,.5,.25,.75\n1,.5,.25,.75\n"
DATED = "date,flow\n2024-01-01,1.5\n2024-01-02,2.5\n"


class Example(NamedTuple):
    """A table, its file's name and options, and a text in the report, a warning or the error."""

    text: str
    expected: str
    file: str
    options: dict


def case(text, expected, file="data.csv", **options):
    return Example(text, expected, file, options)


def named(names, *columns):
    return table(names.split(), *columns)


def bare(*columns):
    return table(None, *columns)


DELIMITER = {
    "quoted_and_seldom_split": case('7\n8\n9\n"1,5"\n3,4\n', "this series has 2 values"),
    "seldom_split": case("1.5\n2.5\n3.5\n", "one column"),
    "cannot_be_decimal_commas": case("1;2;3\n", "semicolons"),
    "header_names_two_columns": case("time,flow\n12,5\n13,7\n", "times in 'time'"),
    "header_names_one_column": case("flow\n12,5\n13,7\n", "one column, decimal commas"),
    "some_line_is_not_two_integers": case("12,5\n12,05\n", "one column, decimal commas"),
    "first_numbers_rise_evenly": case("10,5\n20,7\n30,2\n", "table, commas"),
    "options_imply_two_columns": case("12,5\n7,25\n", "table, commas", length=2),
}

DATA_START = {
    "fits_table": case("#1,1.5,2.5\n#2,3.5,4.5\n", "table, commas, no header"),
    "is_comment": case("# exported 2024-05-14\n" + 3 * FRACTIONS, "skipped 1 line"),
    "has_dashes_for_units": case("name,v1,v2\n,-,-\na,1.5,2.5\n", "skipped 1 line"),
    "all_values_are_missing": case("NaN,NaN,NaN\n" + 3 * FRACTIONS, "line 1: this series has no"),
    "is_title_in_label_column": case("Flow report\nweir,1.5,2.5\n", "skipped 1 line"),
    "options_rule_out_header": case("x,y,z\n" + 3 * FRACTIONS, "'x' is not a", header=False),
    "has_words_above_all_numbers": case("1.5,oops,3.5\nx,y,z\n" + 3 * FRACTIONS, "a header"),
    "has_mostly_words": case("Site report\n" + 3 * FRACTIONS, "skipped 1 line"),
    "is_short_metadata": case("Rate,250\n" + bare(*NOISE[:12]), "skipped 1 line"),
}


def header_case(above, expected):
    """Put some lines above three columns, of which the report names the one that is picked."""
    return case(above + bare(A, B, C), expected, channel=1)


HEADER_ABOVE = {
    "is_ordinary_comment": header_case("# exported by the logger\n", "no header"),
    "has_too_few_names": header_case("Site report\n", "no header"),
    "has_mostly_numbers": case("Rate,250\ns,m\nx,y\n" + bare(A, B), "in 'y'", channel=1),
    "has_mostly_units": header_case("x,y,z\ns,m/s,kPa\n", "values in 'y'"),
    "repeats_names": header_case("x,y,z\nLogger,Logger,Logger\n", "values in 'y'"),
    "is_narrower_than_data": header_case("x,y,z\nSite,weir\n", "values in 'y'"),
    "has_number_or_date": header_case("x,y,z\nRate,250,Hz\n", "values in 'y'"),
    "has_no_role_name": header_case("value,y,z\nnorth,east,up\n", "values in 'y'"),
    "is_commented_out": header_case("x,y,z\n# p,q,r\n", "values in 'y'"),
}

NUMERIC_HEADER = {
    "too_small_to_tell": case("0,1,2,3\n", "no header"),
    "has_header_word": case("name,0,1,2\na,5,3,8\n", "a header"),
    "does_not_rise": case("1.5,0.5,2.5\n" + FRACTIONS, "no header"),
    "counts_after_name_of_index": case(",0,1\n0,0.5,1.5\n", "a header"),
    "counts_years_above_fractions": case("Country,2001,2002,2003\nChile," + FRACTIONS, "a header"),
    "long_count_above_fractions": case(table(range(1, 9), *NOISE[:8, :2]), "a header"),
    "counts_from_zero_above_many_fractions": case("0,1,2\n" + 5 * FRACTIONS, "a header"),
    "counts_from_zero_above_few_fractions": case("0,1,2\n" + 2 * FRACTIONS, "--no-header"),
    "next_row_is_same_ramp": case(bare(*zip(range(8), range(10, 18), strict=True)), "no header"),
    "long_count_above_integers": case(table(range(8), *COUNTS[:8]), "--no-header"),
    "long_even_steps_after_name": case(
        table(["sample", *range(400, 416, 2)], NAMES, *NOISE[:8]), "--no-header"
    ),
}

FOOTER = {
    "continues_footer": case(DATED + "Total,4\nchecked,ok\n", "notes from line 4"),
    "follows_blank_line": case(DATED + "\nProvisional,yes\n", "notes from line 5"),
    "is_short_and_has_no_numbers": case(DATED + "END\n", "notes from line 4"),
    "is_prose": case(DATED + "Source: a portal,x\n", "notes from line 4"),
}

TIME_COLUMNS = {
    "use_column_of_dates": case(
        named("date hour flow", DATES[STEPS // 24], STEPS % 24, A), "times in 'date' and 'hour'"
    ),
    "use_year_and_month": case(
        named("year month flow", 2020 + STEPS // 12, 1 + STEPS % 12, A), "in 'year' and 'month'"
    ),
    "set_aside_incomplete_date": case("month,day,flow\n1,5,1.5\n", "spread over 'month' and 'day'"),
    "use_column_named_time": case(named("step flow", STEPS, A), "times in 'step'"),
    "use_times_of_day": case("2024-03-04,09:30,2.5\n", "times in column 1 and column 2"),
    "set_aside_other_times": case(
        named("date timestamp flow", DATES, STEPS, A), "ignored 'timestamp'"
    ),
}

KEY_COLUMNS = {
    "holds_measurements": case(named("time sensor flow", STEPS, A, B), "--channel sensor"),
    "is_only_numeric_column": case(named("time target", STEPS, COUNTS[0]), "values in 'target'"),
    "is_reading_after_counter": case(
        named("millis sensor", STEPS, COUNTS[0]), "values in 'sensor'"
    ),
    "cannot_be_ids": case("id,v1,v2\nA17,1.5,2.5\n", "labels in 'id'"),
    "continues_numbered_names": case("v1,v2,v3\n1.5,oops,2.5\n", "'oops' is not a number"),
    "is_unnamed_between_numbers": case("1.5,oops,2.5\n", "'oops' is not a number"),
    "holds_text": case("Ort,v1,v2\nBern,1.5,2.5\n", "labels in 'Ort'"),
    "is_empty_under_role_name": case("value,x,y\n,1.5,2.5\n", "ignored 'value'"),
    "is_blank_and_unnamed": case(",1.5,0.5\n,2.5,0.5\n", "ignored column 1"),
}

NUMERIC_TIMES = {
    "short_name_behaves_as_times": case(named("t x", STEPS / 2, A), "times in 't'"),
    "longer_name_behaves_as_times": case(named("x uptime", A, IRREGULAR), "times in 'uptime'"),
    "short_name_in_long_table": case(named("t value", SHUFFLED, A), "times in 't'"),
    "short_name_holds_unix_times": case(named("epoch x", 17e8 + SHUFFLED, A), "times in 'epoch'"),
    "short_name_mostly_rises": case(
        named("epoch x", IRREGULAR[[1, 0, *STEPS[2:]]], A), "times in 'epoch'"
    ),
    "options_make_it_values": case(bare(STEPS / 8, A), SIGNALS, first_column="value"),
    "too_few_rows_to_tell": case("1.5,0.5\n4.5,0.25\n7.5,0.75\n", SERIES),
    "length_needs_every_column": case(bare(STEPS / 8, A, B), SERIES, length=3),
    "several_values_are_listed": case(bare(STEPS / 8, A, B), "ignored column 1", columns="2:3"),
    "may_number_rows_that_are_series": case(named("n v1 v2 v3", STEPS, A, B, C), "labels in 'n'"),
    "numbers_series_beside_times": case(
        named("Patient Minute Puls", STEPS // 20, STEPS % 20, A), "'Patient', times in 'Minute'"
    ),
    "long_form_needs_series": case(bare(STEPS // 20, A), "series in column 1", form="long"),
    "repeats_as_classes_do": case(bare(STEPS // 20, A, B, C), "--first-column label"),
    "does_not_rise": case(bare(A, B), SIGNALS),
    "rises_beside_one_column": case(bare(IRREGULAR, A), "times in column 1"),
    "rises_evenly_and_alone": case(bare(STEPS / 8, A, B), "times in column 1", channels="all"),
}

ORIENTATION = {
    "form_is_wide": case(named("x y z", *SMOOTH[:3]), SERIES, form="wide"),
    "form_is_long_or_recording": case(table(RUN, *NOISE), SIGNALS, form="recording"),
    "all_channels_of_labelled_rows": case(
        table(["name", *RUN], NAMES, *NOISE), SERIES, channels="all"
    ),
    "all_channels_of_few_long_rows": case(bare(*NOISE[:, :3]), "transposed", channels="all"),
    "one_column_of_values": case(DATED, "one recording"),
    "channels_are_picked": case(named("x y z", A, B, C), "values in 'y'", channel="y"),
    "column_is_named_value": case(named("time value error", STEPS, A, B), "ignored 'error'"),
    "values_of_series_are_listed": case(named("x y z", *SMOOTH[:3]), SERIES, columns="x:z"),
    "length_equals_column_count": case(named("temp wind rain", *SMOOTH[:3]), SERIES, length=3),
    "columns_are_named_by_dates": case(table(list(DATES[:3]), *SMOOTH[:3]), SERIES),
    "is_ucr_file": case(bare(*SMOOTH[:3]), SERIES, "Coffee_TRAIN.tsv"),
    "length_fits_without_extra_columns": case(
        table(["lat", *RUN[:12]], *SMOOTH[:13]), "ignored 'lat'", length=12
    ),
    "times_have_fractions": case(table(["time", *RUN], STEPS / 4, *SMOOTH), SIGNALS),
    "few_columns_beside_times": case(named("date open high low", DATES, A, B, C), SIGNALS),
    "quantities_beside_times": case(table(["date", *WORDS], DATES, *NOISE), SIGNALS),
    "quantities_are_smooth_down_columns": case(named("temp wind rain", *SMOOTH[:3]), SIGNALS),
    "quantities_are_smooth_along_rows": case(table(WORDS[:12], *CURVES[:12]), SERIES),
    "too_many_quantities_for_channels": case(table(WORDS, *NOISE), SERIES),
    "quantities_in_unnamed_rows": case(named("x y z", A, B, C), SIGNALS),
    "quantities_differ_in_magnitude": case(named("city area births", NAMES, 1e5 * A, B), SIGNALS),
    "quantities_in_few_or_named_rows": case(named("name spring summer", NAMES, A, B), SERIES),
    "smooth_columns_are_many_and_keyed": case(bare(HALVES, *SMOOTH), SERIES),
    "smooth_columns_are_named_as_steps": case(table(["id", *RUN[:4]], STEPS, *SMOOTH[:4]), SERIES),
    "columns_are_smooth": case(bare(*SMOOTH[:6]), SIGNALS),
    "tall_and_too_narrow_for_series": case(bare(A, B, C), SIGNALS),
    "length_is_known": case(bare(*WINDOWS), SIGNALS, length=64),
    "too_few_columns_to_doubt": case(bare(*WINDOWS[:3]), SIGNALS),
    "columns_differ_in_magnitude": case(table(WORDS[:8], 1e3 * A[:10], *NOISE[1:8, :10]), SIGNALS),
    "each_row_has_series_name": case(table(["name", *WORDS[:4]], NAMES, *SMOOTH[:4]), WARNED),
    "rows_look_like_windows": case(bare(*WINDOWS), WARNED),
    "too_few_rows_for_signals": case(table(WORDS[:8], *NOISE[:8, :10]), WARNED),
}

# The report ends with the form if no column is a label.
UNLABELLED = SERIES + "\n"
CLASS_COLUMNS = {
    "cannot_be_class": case(named("v1 v2 v3", 0 * STEPS, A, B), UNLABELLED, form="wide"),
    "is_class_of_ucr_file": case(CLASSES, "labels in column 1", "Coffee_TRAIN.csv"),
    "is_value_despite_ucr_name": case(bare(*COUNTS[:4]), UNLABELLED, "counts_train.csv"),
    "resembles_other_columns": case("619,565,532\n480,512,498\n", UNLABELLED),
    "channels_are_given": case(CLASSES, UNLABELLED, form="wide", channels="all"),
    "length_needs_every_column": case(CLASSES, UNLABELLED, length=4),
    "is_written_like_ucr_file": case(CLASSES, "labels in column 1", "beats.txt"),
    "length_leaves_out_first": case(CLASSES, "labels in column 1", length=3),
    "format_puts_class_first": case(3 * "1,.5,.25,2\n", "labels in column 1\n", format="ucr"),
    "has_empty_cells": case(".5,.25,1\n.5,.25\n.5,.25\n", UNLABELLED, resample=3),
    "follows_whole_numbers": case(3 * ".5,.25,0,0\n", UNLABELLED),
    "length_leaves_out_last": case(".5,.25,.75,1\n", "labels in column 4", length=3),
    "may_be_whole_by_chance": case(".5,1.5,2\n2.5,.5,1\n", UNLABELLED),
}

SERIES_KEYS = {
    "is_remark": case(named("time flow status", STEPS, A, HALVES), "ignored 'status'"),
    "constant_names_only_series": case(named("Werk time flow", WEIR, STEPS, A), "series in 'Werk'"),
    "is_constant": case(named("time flow site", STEPS, A, WEIR), "ignored 'site'"),
    "untimed_and_unneeded": case(named("sensor crew flow", HALVES, SWITCHED, A), "ignored 'crew'"),
    "untimed_and_groups_rows_evenly": case(named("Werk flow", HALVES, A), "series in 'Werk'"),
    "splits_no_series": case(
        named("sensor room time flow", HALVES, HALVES, STEPS % 20, A), "ignored 'room'"
    ),
    "explains_unordered_times": case(
        named("time flow Werk", [*IRREGULAR[::2], *IRREGULAR[1::2]], A, HALVES), "series in 'Werk'"
    ),
    "makes_steps_more_even": case(
        named("time flow Werk", STEPS % 20 * 60 + STEPS // 20 * 5, A, HALVES), "series in 'Werk'"
    ),
    "makes_steps_less_even": case(named("time flow pump", STEPS, A, SWITCHED), "ignored 'pump'"),
    "first_key_has_series_name": case(
        named("mjd mag band", IRREGULAR, A, SWITCHED), "series in 'band'", recordings=True
    ),
    "may_be_first_key": case(named("state flow", SWITCHED, A), ONE_OR_SEVERAL),
}

EXAMPLES_BY_MODULE = {
    "delimiter": DELIMITER,
    "data_start": DATA_START,
    "header_above": HEADER_ABOVE,
    "numeric_header": NUMERIC_HEADER,
    "footer": FOOTER,
    "time_columns": TIME_COLUMNS,
    "key_columns": KEY_COLUMNS,
    "numeric_times": NUMERIC_TIMES,
    "orientation": ORIENTATION,
    "class_columns": CLASS_COLUMNS,
    "series_keys": SERIES_KEYS,
}
