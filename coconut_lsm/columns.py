"""Private: the columns that a user gives with each series, which are its id, time and label.

`COLUMNS` describes each column once. Code that only carries rows from one place to another loops
over that table, and does not name a column. CONTRIBUTING.md lists the steps to add one.

A column is of one of two kinds:

                        integer column            text column
    after checking      an int64 array            a list of UTF-8 bytes, with None for no text
    if it is not given  the writer fills it in    the rows have no text
    in a log record     8 bytes per row           each distinct text once, and an offset per row
    in a run            an int64 per row          the text's location in a log, and its hash
    on the wire         a .npy array              a JSON list
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from . import inputs, timestamps
from .kernels.layout import HAS_LABELS, Array
from .timestamps import TimeKind

Texts: TypeAlias = Sequence[bytes | None]
# The checked columns of some rows, by name. Each is an int64 array or `Texts`, with one item per
# row. A column that was not given is absent.
Checked: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Column:
    """One column of a row.

    Attributes:
        name: the keyword of `add`, which also names the column in `Batch`, in `Hits`, on the wire
            and in a run.
        singular: the name of one row's value, in a table's heading or in a JSON object.
        check: takes the user's input and the number of rows, and returns the checked values or
            raises InputError.
        show: takes checked values and the index's kind of time, and returns the array that a
            user sees.
        index_name: the run's column that holds the secondary index of this one.
        is_text: whether this is a text column, and not an integer column.
        record_flag: for a text column, the bit that says that a log record has the column.
        logged_field: for a text column, the field of LOGGED_ROW_DTYPE that locates the text.
    """

    name: str
    singular: str
    check: Callable[[Any, int], Any]
    show: Callable[[Any, TimeKind], Array]
    index_name: str
    is_text: bool = False
    record_flag: int = 0
    logged_field: str = ""


def decode_texts(texts: Texts) -> Array:
    """Return an object array of str, with None for the rows that have no text."""
    decoded = {
        text: None if text is None else text.decode("utf-8", "surrogatepass") for text in set(texts)
    }
    return np.array([decoded[text] for text in texts], object)


IDS = Column(
    name="ids",
    singular="id",
    check=inputs.new_ids,
    show=lambda ids, _: ids,
    index_name="id_order",
)
TIMES = Column(
    name="times",
    singular="time",
    check=timestamps.parse_per_row,  # This check also returns the kind of the times.
    show=lambda times, kind: kind.show(times),
    index_name="time_order",
)
LABELS = Column(
    name="labels",
    singular="label",
    check=inputs.labels,
    show=lambda labels, _: decode_texts(labels),
    index_name="label_order",
    is_text=True,
    record_flag=HAS_LABELS,
    logged_field="label_at",
)

# Tables show the columns in this order, and files store them in this order. A new one goes last.
COLUMNS = (IDS, TIMES, LABELS)
INTEGER_COLUMNS = tuple(column for column in COLUMNS if not column.is_text)
TEXT_COLUMNS = tuple(column for column in COLUMNS if column.is_text)
BY_NAME = {column.name: column for column in COLUMNS}


def fields_of(holder: object) -> dict[str, Any]:
    """Return the columns of an object that has an attribute for each, such as a `Batch`."""
    return {column.name: getattr(holder, column.name) for column in COLUMNS}


def empty_fields(time_kind: TimeKind) -> dict[str, Any]:
    """Return the columns of a `Batch` of no rows, with the dtypes that an index would give."""
    no_rows = np.empty(0, np.int64)
    return {c.name: [] if c.is_text else c.show(no_rows, time_kind) for c in COLUMNS}


def take(checked: Checked, rows: slice | Array) -> Checked:
    """Return the rows that a slice or an array of row numbers selects."""
    if isinstance(rows, slice):
        return {name: values[rows] for name, values in checked.items()}
    return {
        name: values[rows] if isinstance(values, np.ndarray) else [values[r] for r in rows.tolist()]
        for name, values in checked.items()
    }


def concatenate(batches: Sequence[Checked], counts: Sequence[int]) -> Checked:
    """Join batches that have `counts` rows.

    Each integer column must be in all the batches or in none. A text column may be in only some.
    """
    joined: Checked = {}
    for column in COLUMNS:
        parts: list[Any] = [batch.get(column.name) for batch in batches]
        if not column.is_text and parts[0] is not None:
            joined[column.name] = np.concatenate(parts)
        elif column.is_text and any(parts):
            filled = (part or [None] * count for part, count in zip(parts, counts, strict=True))
            joined[column.name] = list(itertools.chain.from_iterable(filled))
    return joined


def texts_in(checked: Checked) -> dict[str, Texts]:
    """Return only the text columns."""
    return {column.name: checked[column.name] for column in TEXT_COLUMNS if column.name in checked}


def as_batch_fields(shown: Mapping[str, Array]) -> dict[str, Any]:
    """Return shown columns as a `Batch` holds them, with lists in place of arrays of text."""
    return {
        name: values.tolist() if BY_NAME[name].is_text else values for name, values in shown.items()
    }
