"""Checks of labels, and of the names of recordings."""

import math
from typing import Any

from ..errors import InputError
from .batches import listed, one_each
from .scalars import shown

MAX_LABEL_BYTES = 65_535


def text(value: Any, name: str) -> bytes:
    """Return a label or the name of a recording as it is stored, in UTF-8."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {shown(value)}. Convert it with str().")
    # The slice spares a huge text from being encoded only to be refused.
    encoded = value[: MAX_LABEL_BYTES + 1].encode("utf-8", "surrogatepass")
    if len(encoded) > MAX_LABEL_BYTES:
        raise InputError(f"{name} is longer than {MAX_LABEL_BYTES:,} bytes. Shorten it.")
    return encoded


def labels(values: Any, rows: int) -> list[bytes | None]:
    """Convert the `labels` of a batch: either one label for all its rows, or one per row.

    A row whose label is missing gets None.
    """
    if isinstance(values, str):
        return [text(values, "the label")] * rows
    items = listed(values)
    encoded = [
        None if _is_missing(item) else text(item, f"the label of row {row}")
        for row, item in enumerate(items)
    ]
    one_each("labels", len(items), rows)
    return encoded


def _is_missing(label: Any) -> bool:
    """Besides None, pandas marks a missing text with NaN or with its own NA."""
    is_nan = isinstance(label, float) and math.isnan(label)
    return label is None or is_nan or type(label).__name__ == "NAType"
