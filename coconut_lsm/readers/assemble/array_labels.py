"""From an array, whatever its format, to batches: its axes are series, channels and time."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from ..batch import Array
from ..source.file import Source
from ..tables.cells import number_label


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...


def label_array(source: Source, arrays: Mapping[str, Shaped], series: str) -> str | None:
    """Name the array that has a label for each row of `series`, if there is one."""
    wanted = source.options.label_column
    wanted = wanted[0] if isinstance(wanted, tuple) and len(wanted) == 1 else wanted
    if wanted is None:
        return usual_labels(arrays, series)
    if wanted not in ("none", *_one_a_row(arrays, series)):
        raise source.error("--label-column must name an array of one text or number a series.")
    return None if wanted == "none" else str(wanted)


def usual_labels(arrays: Mapping[str, Shaped], series: str) -> str | None:
    """Look beside `series`, in the same group or structure."""
    cut = max(series.rfind("/"), series.rfind(".")) + 1
    usual = ("y", "label", "labels", "names", "y" + series[cut + 1 :])
    names = {(group + word).lower() for group in (series[:cut], "") for word in usual}
    return next((name for name in _one_a_row(arrays, series) if name.lower() in names), None)


def _one_a_row(arrays: Mapping[str, Shaped], series: str) -> list[str]:
    shape = arrays[series].shape
    return [
        name
        for name, array in arrays.items()
        if len(shape) > 1 and array.shape == shape[:1] and array.dtype.kind in "biufUS"
    ]


def as_labels(blocks: Iterator[Array]) -> Iterator[str]:
    for block in blocks:
        for label in block:
            if isinstance(label, bytes):
                yield label.decode(errors="backslashreplace")
            else:
                yield number_label(str(label)) if block.dtype.kind == "f" else str(label)
