"""Find and read the array of labels that goes with an array of series, in a file of many arrays."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from ...messages import Option
from ..batch import Array
from ..source.source import Source
from ..tables.cells import number_label

_USUAL_NAMES = ("y", "label", "labels", "names")
_LABEL_KINDS = "biufUS"  # NumPy's codes for numbers and text


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...


def label_array(source: Source, arrays: Mapping[str, Shaped], series: str) -> str | None:
    """Return the name of the array that labels the rows of the array `series`, if there is one."""
    wanted = source.options.label_column
    if isinstance(wanted, tuple) and len(wanted) == 1:
        wanted = wanted[0]
    if wanted is None:
        return usual_labels(arrays, series)
    if wanted == "none":
        return None
    if wanted not in _possible_labels(arrays, series):
        raise source.error(
            Option("label_column"), " must name an array of one text or number per series."
        )
    return str(wanted)


def usual_labels(arrays: Mapping[str, Shaped], series: str) -> str | None:
    """Find labels by their name, in the same group or structure as `series` or at the top level.

    For "data/X_train", the names tried are "data/y_train", "data/y", "data/labels" and the like.
    """
    group_length = max(series.rfind("/"), series.rfind(".")) + 1
    group, own_name = series[:group_length], series[group_length:]
    usual = (*_USUAL_NAMES, "y" + own_name[1:])
    names = {(prefix + word).lower() for prefix in (group, "") for word in usual}
    return next((name for name in _possible_labels(arrays, series) if name.lower() in names), None)


def _possible_labels(arrays: Mapping[str, Shaped], series: str) -> list[str]:
    """Return the names of the arrays that have one number or text per row of `series`."""
    shape = arrays[series].shape
    return [
        name
        for name, array in arrays.items()
        if len(shape) > 1 and array.shape == shape[:1] and array.dtype.kind in _LABEL_KINDS
    ]


def as_labels(blocks: Iterator[Array]) -> Iterator[str]:
    """Yield each element of the blocks as the text of a label."""
    for block in blocks:
        for label in block:
            if isinstance(label, bytes):
                yield label.decode(errors="backslashreplace")
            elif block.dtype.kind == "f":
                yield number_label(str(label))
            else:
                yield str(label)
