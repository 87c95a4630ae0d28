"""Read HDF5 files through h5py. That includes netCDF-4, which is a set of conventions over HDF5."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...messages import Option
from ..batch import Array, Batch
from ..source.quoting import shown
from ..source.source import Source
from .cell_rows import from_cell_rows
from .lazy_array import LazyArray, Slices
from .named_arrays import RATE_NAME, TIME_NAME, as_rate, from_named_array, pick_values_array

# A compressed chunk that does not fit in h5py's cache is decompressed again for every batch.
_CHUNK_CACHE_BYTES = 64 << 20
_TIME_UNITS = re.compile(r"\w+ since \d")  # for example, "days since 1970-01-01"


def read_hdf5(source: Source) -> Iterator[Batch]:
    with open_datasets(source, extra="hdf5") as datasets:
        with source.translating_errors("h5py"):
            arrays = {
                name: as_lazy_array(source, datasets[name])
                for name in _without_coordinates(source, datasets)
            }
            name = pick_values_array(source, "dataset", arrays)
            array = _apply_attributes(source, datasets[name], arrays[name])
            arrays[name] = array
        if not array.dtype.names:
            yield from from_named_array(source, arrays, name)
        elif _is_flat_table(array):
            rows = (row for block in array.blocks() for row in block.tolist())
            yield from from_cell_rows(source, rows, array.dtype.names)
        else:
            raise source.error(f"{shown(name)} is a nested table. Save it as Parquet or CSV.")


@contextmanager
def open_datasets(source: Source, extra: str) -> Iterator[dict[str, Any]]:
    """Open the file, and give its h5py datasets by their paths.

    Links are not followed, because they may lead out of the file. `extra` is the extra to suggest
    if h5py is not installed.
    """
    h5py = source.import_library("h5py", extra)
    datasets: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            datasets[name] = node

    with source.translating_errors("h5py"):
        file = h5py.File(source.path_on_disk(), "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    with file:
        with source.translating_errors("h5py"):
            file.visititems(visit)
        yield datasets


def as_lazy_array(source: Source, dataset: Any) -> LazyArray:
    read = partial(_read_slices, source, dataset)
    is_text = (dataset.dtype.metadata or {}).get("vlen") in (str, bytes)
    if is_text:
        return LazyArray(dataset.shape, np.dtype("S"), read)
    unsupported = "lists or references" if dataset.dtype.kind == "O" else None
    return LazyArray(dataset.shape, dataset.dtype, read, unsupported)


def _without_coordinates(source: Source, datasets: dict[str, Any]) -> list[str]:
    """List the datasets except netCDF's coordinates, unless one is asked for or all are such."""
    names = [name for name, dataset in datasets.items() if not dataset.is_scale]
    if not names:
        return list(datasets)
    kept = {*names, source.options.array}
    return [name for name in datasets if name in kept]


def _is_flat_table(array: LazyArray) -> bool:
    """Return whether the array is a list of records whose fields are single numbers or texts."""
    fields = array.dtype.names or ()
    return len(array.shape) == 1 and all(array.dtype[field].kind in "biufSO" for field in fields)


def _read_slices(source: Source, dataset: Any, slices: Slices) -> Array:
    with source.translating_errors("h5py"):
        if dataset.external or dataset.is_virtual:
            raise source.error(f"{shown(dataset.name)} is kept in other files. Give those instead.")
        size = math.prod(dataset.shape) * dataset.dtype.itemsize
        source.check_expansion(size, "Save it whole and without compression.")
        return np.asarray(dataset[slices])


def _apply_attributes(source: Source, dataset: Any, array: LazyArray) -> LazyArray:
    """Apply the attributes that netCDF's CF conventions define, and any that gives a rate."""
    array = replace(array, time_axis=_find_time_axis(source, dataset))
    if array.dtype.kind not in "iuf":
        return array
    markers = _missing_value_markers(dataset)
    if markers:
        source.note(f"{' and '.join(f'{marker:g}' for marker in markers)} as missing")
    elif not dataset.fillvalue and not dataset.is_virtual and _has_unwritten_parts(dataset):
        source.note("parts that were never written as 0")
    array = _apply_scale_and_offset(source, dataset, array.with_nan_for(markers))
    return replace(array, rate=_find_rate(dataset))


def _missing_value_markers(dataset: Any) -> list[Any]:
    markers = _numeric_attribute(dataset, "_FillValue") + _numeric_attribute(
        dataset, "missing_value"
    )
    if dataset.fillvalue:  # It is 0 if the writer did not set it.
        markers.append(dataset.fillvalue)
    return list(dict.fromkeys(marker for marker in markers if np.isfinite(marker)))


def _apply_scale_and_offset(source: Source, dataset: Any, packed: LazyArray) -> LazyArray:
    scale = next(iter(_numeric_attribute(dataset, "scale_factor")), 1)
    offset = next(iter(_numeric_attribute(dataset, "add_offset")), 0)
    if scale == 1 and offset == 0:
        return packed
    source.note(f"times {scale:g} plus {offset:g}")
    return replace(
        packed,
        dtype=np.dtype(np.float64),
        read=lambda slices: packed.read(slices).astype(np.float64) * scale + offset,
    )


def _find_rate(dataset: Any) -> float | None:
    """Return the sample rate from an attribute of the dataset, or else of its group or file."""
    for owner in (dataset, dataset.parent, dataset.file):
        rates = {as_rate(owner.attrs[key]) for key in owner.attrs if RATE_NAME.fullmatch(key)}
        if rates:
            return rates.pop() if len(rates) == 1 else None
    return None


def _find_time_axis(source: Source, dataset: Any) -> int | None:
    """Return the axis that is time according to its label or its coordinate, if there is one."""
    if len(dataset.shape) < 2:
        return None
    axes = [
        axis
        for axis, dimension in enumerate(dataset.dims)
        if TIME_NAME.fullmatch(dimension.label) or any(map(_is_time_coordinate, dimension.values()))
    ]
    axes = [axis for axis in axes if dataset.shape[axis] > 1] or axes[:1]
    if len(axes) > 1 and source.options.form != "wide":
        raise source.error(
            f"the file calls axes {axes[0]} and {axes[1]} of {shown(dataset.name)} both time. Use ",
            Option("form", "wide"),
            " if series run along the last axis, or save the array so that they do.",
        )
    return axes[0] if axes else None


def _is_time_coordinate(coordinate: Any) -> bool:
    names = [(coordinate.name or "").rpartition("/")[2]]
    names += [_text_attribute(coordinate, key) for key in ("NAME", "standard_name", "axis")]
    if any(map(TIME_NAME.fullmatch, names)):
        return True
    return bool(_TIME_UNITS.match(_text_attribute(coordinate, "units")))


def _text_attribute(dataset: Any, key: str) -> str:
    value = dataset.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numeric_attribute(dataset: Any, key: str) -> list[Any]:
    """Return the numbers in an attribute. There are none if it is absent or is not numeric."""
    values = np.ravel(dataset.attrs.get(key, ()))
    return list(values) if values.dtype.kind in "iuf" else []


def _has_unwritten_parts(dataset: Any) -> bool:
    if not dataset.chunks:
        return not dataset.id.get_storage_size()
    axes = zip(dataset.shape, dataset.chunks, strict=True)
    chunk_count = math.prod(-(-size // chunk_size) for size, chunk_size in axes)
    return bool(dataset.id.get_num_chunks() < chunk_count)
