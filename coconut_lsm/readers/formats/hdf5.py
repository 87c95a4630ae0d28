"""HDF5, and so netCDF-4, through h5py."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..batch import Array, Batch
from ..source.file import Source, shown
from .datasets import RATE, TIME, Dataset, as_rate, chosen, from_dataset, with_gaps
from .sheets import from_cells

_CHUNK_CACHE = 64 << 20  # a compressed chunk that does not fit is unpacked for every batch


def read_hdf5(source: Source) -> Iterator[Batch]:
    with stored_arrays(source, "hdf5") as stored:
        with source.blaming("h5py"):
            axes = [name for name, node in stored.items() if node.is_scale]  # netCDF's coordinates
            datasets = {
                name: as_dataset(source, node)
                for name, node in stored.items()
                if name not in axes or name == source.options.array or len(axes) == len(stored)
            }
            name = chosen(source, "dataset", datasets)
            dataset = datasets[name] = _as_described(source, stored[name], datasets[name])
        if not dataset.dtype.names:
            yield from from_dataset(source, datasets, name)
        elif len(dataset.shape) == 1 and all(
            dataset.dtype[field].kind in "biufSO" for field in dataset.dtype.names
        ):
            rows = (row for block in dataset.cut() for row in block.tolist())
            yield from from_cells(source, rows, dataset.dtype.names)
        else:
            raise source.error(f"{shown(name)} is a nested table. Save it as Parquet or CSV.")


@contextmanager
def stored_arrays(source: Source, extra: str) -> Iterator[dict[str, Any]]:
    """Give the file's datasets by their paths. Links may lead out of it, and are left."""
    h5py = source.library("h5py", extra)
    found: dict[str, Any] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            found[name] = node

    with source.blaming("h5py"):
        file = h5py.File(source.on_disk(), "r", rdcc_nbytes=_CHUNK_CACHE)
    with file:
        with source.blaming("h5py"):
            file.visititems(visit)
        yield found


def as_dataset(source: Source, node: Any) -> Dataset:
    text = (node.dtype.metadata or {}).get("vlen") in (str, bytes)
    ragged = "lists or references" if node.dtype.kind == "O" and not text else None
    return Dataset(
        node.shape, np.dtype("S") if text else node.dtype, partial(_get, source, node), ragged
    )


def _get(source: Source, node: Any, at: tuple[slice, ...]) -> Array:
    with source.blaming("h5py"):
        if node.external or node.is_virtual:
            raise source.error(f"{shown(node.name)} is kept in other files. Give those instead.")
        size = math.prod(node.shape) * node.dtype.itemsize
        source.expands_to(size, "Save it whole and without compression.")
        return np.asarray(node[at])


def _as_described(source: Source, node: Any, dataset: Dataset) -> Dataset:
    """Apply the attributes that netCDF's conventions define, and take a rate from any other."""
    dataset = replace(dataset, time_axis=_time_axis(source, node))
    if dataset.dtype.kind not in "iuf":
        return dataset
    marks = [*_numbers(node, "_FillValue"), *_numbers(node, "missing_value")]
    marks += [node.fillvalue] if node.fillvalue else []  # 0 is what a file has if it was not set
    if marks := list(dict.fromkeys(mark for mark in marks if np.isfinite(mark))):
        source.note(f"{' and '.join(f'{mark:g}' for mark in marks)} as missing")
    elif not node.fillvalue and not node.is_virtual and _is_unfinished(node):
        source.note("parts that were never written as 0")
    dataset = with_gaps(dataset, marks)
    scale, *_ = *_numbers(node, "scale_factor"), 1
    offset, *_ = *_numbers(node, "add_offset"), 0
    if (scale, offset) != (1, 0):
        source.note(f"times {scale:g} plus {offset:g}")
        packed = dataset.get
        dataset = replace(
            dataset,
            dtype=np.dtype(np.float64),
            get=lambda at: packed(at).astype(np.float64) * scale + offset,
        )
    for owner in (node, node.parent, node.file):
        if rates := {as_rate(owner.attrs[key]) for key in owner.attrs if RATE.fullmatch(key)}:
            return replace(dataset, rate=rates.pop() if len(rates) == 1 else None)
    return dataset


def _time_axis(source: Source, node: Any) -> int | None:
    """The axis that is time by its label, or by the name or CF attributes of its coordinate."""
    if len(node.shape) < 2:
        return None
    axes = [
        axis
        for axis, dimension in enumerate(node.dims)
        if TIME.fullmatch(dimension.label) or any(map(_is_time, dimension.values()))
    ]
    axes = [axis for axis in axes if node.shape[axis] > 1] or axes[:1]
    if len(axes) > 1 and source.options.form != "wide":
        raise source.error(
            f"the file calls axes {axes[0]} and {axes[1]} of {shown(node.name)} both time. Use "
            "--form wide if series run along the last axis; or save it with that of series last."
        )
    return axes[0] if axes else None


def _is_time(scale: Any) -> bool:
    def text(attribute: str) -> str:
        value = scale.attrs.get(attribute, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    names = (scale.name or "").rpartition("/")[2], text("NAME"), text("standard_name"), text("axis")
    return any(map(TIME.fullmatch, names)) or bool(re.match(r"\w+ since \d", text("units")))


def _numbers(node: Any, attribute: str) -> list[Any]:
    values = np.ravel(node.attrs.get(attribute, ()))
    return list(values) if values.dtype.kind in "iuf" else []


def _is_unfinished(node: Any) -> bool:
    if not node.chunks:
        return not node.id.get_storage_size()
    chunks = math.prod(-(-size // step) for size, step in zip(node.shape, node.chunks, strict=True))
    return bool(node.id.get_num_chunks() < chunks)
