"""MATLAB's files: versions 4 to 7 through SciPy, a variable at a time, and 7.3 through h5py."""

import functools
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..batch import Array, Batch
from ..source.file import Source
from .datasets import Dataset, chosen, from_dataset
from .hdf5 import as_dataset, stored_arrays

_NUMBERS = (
    "double", "single", "logical", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32",
    "uint64",
)  # fmt: skip
_HEADER_BYTES = 128
_COMPRESSED = 15  # the tag of such an element


def read_mat(source: Source) -> Iterator[Batch]:
    if source.head[124:128] in (b"\0\2IM", b"\2\0MI"):
        with stored_arrays(source, "matlab") as stored:
            with source.blaming("h5py"):
                variables = dict(_of_hdf5(source, stored))
            yield from from_dataset(source, variables, chosen(source, "variable", variables))
    else:
        variables = dict(_of_scipy(source))
        name = chosen(source, "variable", variables)
        if not (variable := variables[name]).holds:  # only its values tell whether it is complex
            whole = variable.get((slice(None),) * len(variable.shape))
            variables[name] = Dataset.of(whole)
        yield from from_dataset(source, variables, name)


def _other(shape: tuple[int, ...], kind: str) -> Dataset:
    """Stand for what cannot be read, so that it is not passed over for something else."""
    return replace(Dataset.of(np.empty(0)), shape=shape, holds=f"a MATLAB {kind} array")


def _of_hdf5(source: Source, stored: dict[str, Any]) -> Iterator[tuple[str, Dataset]]:
    for path, node in stored.items():
        name, kind = path.replace("/", "."), node.attrs.get("MATLAB_class", b"struct")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if path.startswith("#") or kind == "char" or node.attrs.get("MATLAB_empty"):
            continue
        if "MATLAB_sparse" in node.parent.attrs:
            yield name.rpartition(".")[0], _other((2,), "sparse")
        elif kind not in _NUMBERS or node.dtype.names:
            yield name, _other((*node.shape, 2), "complex" if node.dtype.names else kind)
        else:  # MATLAB stores columns first, so HDF5 sees the axes in reverse
            yield name, as_dataset(source, node).transposed().flattened()


def _of_scipy(source: Source) -> Iterator[tuple[str, Dataset]]:
    scipy = source.library("scipy.io", "matlab")
    _check_expansion(source)
    path = source.on_disk()

    @functools.cache
    def loaded(name: str) -> Any:
        with source.blaming("SciPy"), warnings.catch_warnings():
            warnings.simplefilter("error", scipy.matlab.MatReadWarning)
            return scipy.loadmat(path, appendmat=False, variable_names=[name])[name]

    def get(name: str, at: tuple[slice, ...]) -> Array:
        return np.asarray(loaded(name)[at])

    with source.blaming("SciPy"):
        listed = scipy.whosmat(path, appendmat=False)
    for name, shape, kind in listed:
        if name.startswith("__"):
            continue
        if kind in _NUMBERS and kind != "logical":
            yield name, Dataset(shape, np.dtype(float), functools.partial(get, name)).flattened()
        elif kind in ("struct", "cell", "char", "logical"):
            yield from _parts(name, loaded(name))
        else:
            yield name, _other((*shape, 2), kind)


def _parts(name: str, value: Any) -> Iterator[tuple[str, Dataset]]:
    """Give a variable, or the fields of a structure under names like `s.x`."""
    if not isinstance(value, np.ndarray):
        yield name, _other((2,), "sparse")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _parts(f"{name}.{field}", value[field].item())
    elif value.dtype.names:
        yield name, _other(value.shape, "struct")
    elif value.dtype.kind == "U":
        yield name, Dataset.of(np.char.rstrip(value))
    elif value.dtype.kind != "O":
        yield name, Dataset.of(value).flattened()
    elif all(_is_text(cell) for cell in value.flat):
        yield name, Dataset.of(np.array(["".join(cell.flat) for cell in value.flat], str))
    else:
        yield name, _other((*value.shape, 2), "cell")


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U"


def _check_expansion(source: Source) -> None:
    """Unpack each variable without keeping it: SciPy would keep whatever it came to."""
    order = {b"IM": "<", b"MI": ">"}.get(source.head[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:  # version 4, which is never compressed
        return
    size = 0
    with source.seekable() as file:
        file.seek(_HEADER_BYTES)
        while len(tag := file.read(8)) == 8:
            kind, count = struct.unpack(order + "II", tag)
            end, unpacker = file.tell() + count, zlib.decompressobj()
            while kind == _COMPRESSED and (data := file.read(min(end - file.tell(), 1 << 14))):
                size += len(unpacker.decompress(data))
                source.expands_to(size, "Save it with -v6, which does not compress.")
            file.seek(end)
