"""Read MATLAB files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import functools
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..batch import Array, Batch
from ..source.source import Source
from .hdf5 import as_lazy_array, open_datasets
from .lazy_array import LazyArray, Slices
from .named_arrays import from_named_array, pick_values_array

_Variables = Iterator[tuple[str, LazyArray]]

_NUMERIC_CLASSES = (
    "double", "single", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64",
)  # fmt: skip
_HEADER_BYTES = 128
_VERSION_AND_BYTE_ORDER = slice(124, 128)
_VERSION_7_3 = (b"\0\2IM", b"\2\0MI")
_BYTE_ORDER = slice(126, 128)
_TAG_BYTES = 8  # Each element begins with a tag of its type and its size.
_COMPRESSED_TYPE = 15
_DECOMPRESS_BYTES = 1 << 14


def read_mat(source: Source) -> Iterator[Batch]:
    if source.head[_VERSION_AND_BYTE_ORDER] in _VERSION_7_3:
        with open_datasets(source, extra="matlab") as datasets:
            with source.translating_errors("h5py"):
                variables = dict(_hdf5_variables(source, datasets))
            name = pick_values_array(source, "variable", variables)
            yield from from_named_array(source, variables, name)
    else:
        variables = dict(_scipy_variables(source))
        name = pick_values_array(source, "variable", variables)
        if not variables[name].unsupported:
            # SciPy tells the true dtype, which may be complex, only by loading the values.
            variables[name] = LazyArray.in_memory(variables[name].read_all())
        yield from from_named_array(source, variables, name)


def _unsupported(matlab_class: str, shape: tuple[int, ...] = ()) -> LazyArray:
    """Make a placeholder for a variable that cannot be read.

    It remains a candidate for the values, so that another variable is not silently read instead.
    For that it needs several elements, which an extra axis of size 2 ensures.
    """
    empty = LazyArray.in_memory(np.empty(0))
    return replace(empty, shape=(*shape, 2), unsupported=f"a MATLAB {matlab_class} array")


def _hdf5_variables(source: Source, datasets: dict[str, Any]) -> _Variables:
    for path, dataset in datasets.items():
        name = path.replace("/", ".")
        matlab_class = dataset.attrs.get("MATLAB_class", b"struct")
        if isinstance(matlab_class, bytes):
            matlab_class = matlab_class.decode()
        is_internal = path.startswith("#")
        if is_internal or matlab_class == "char" or dataset.attrs.get("MATLAB_empty"):
            continue
        if "MATLAB_sparse" in dataset.parent.attrs:
            yield name.rpartition(".")[0], _unsupported("sparse")
        elif dataset.dtype.names:
            yield name, _unsupported("complex", dataset.shape)
        elif matlab_class not in (*_NUMERIC_CLASSES, "logical"):
            yield name, _unsupported(matlab_class, dataset.shape)
        else:
            # MATLAB stores arrays in column-major order, so HDF5 sees the axes in reverse.
            yield name, as_lazy_array(source, dataset).transposed().squeezed()


def _scipy_variables(source: Source) -> _Variables:
    """Yield the variables. A numeric one is not loaded until it is read."""
    scipy_io = source.import_library("scipy.io", "matlab")
    _check_expansion(source)
    path = source.path_on_disk()

    @functools.cache
    def load(name: str) -> Any:
        with source.translating_errors("SciPy"), warnings.catch_warnings():
            warnings.simplefilter("error", scipy_io.matlab.MatReadWarning)
            return scipy_io.loadmat(path, appendmat=False, variable_names=[name])[name]

    def read(name: str, slices: Slices) -> Array:
        return np.asarray(load(name)[slices])

    with source.translating_errors("SciPy"):
        listing = scipy_io.whosmat(path, appendmat=False)
    for name, shape, matlab_class in listing:
        if name.startswith("__"):
            continue
        if matlab_class in _NUMERIC_CLASSES:
            yield name, LazyArray(shape, np.dtype(float), functools.partial(read, name)).squeezed()
        elif matlab_class in ("struct", "cell", "char", "logical"):
            yield from _loaded_variables(name, load(name))
        else:
            yield name, _unsupported(matlab_class, shape)


def _loaded_variables(name: str, value: Any) -> _Variables:
    """Yield a loaded variable, or if it is a struct, its fields under names such as `s.x`."""
    if not isinstance(value, np.ndarray):
        yield name, _unsupported("sparse")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _loaded_variables(f"{name}.{field}", value[field].item())
    elif value.dtype.names:
        yield name, replace(_unsupported("struct"), shape=value.shape)
    elif value.dtype.kind == "U":
        yield name, LazyArray.in_memory(np.char.rstrip(value))
    elif value.dtype.kind != "O":
        yield name, LazyArray.in_memory(value).squeezed()
    elif all(_is_text(cell) for cell in value.flat):
        texts = ["".join(cell.flat) for cell in value.flat]
        yield name, LazyArray.in_memory(np.array(texts, str))
    else:
        yield name, _unsupported("cell", value.shape)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U"


def _check_expansion(source: Source) -> None:
    """Decompress every variable and discard it, to refuse a file that would fill the memory.

    SciPy has no limit of its own.
    """
    byte_order = {b"IM": "<", b"MI": ">"}.get(source.head[_BYTE_ORDER])
    if byte_order is None:
        return  # This is version 4, which is never compressed.
    expanded_size = 0
    with source.random_access() as file:
        file.seek(_HEADER_BYTES)
        while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
            element_type, element_size = struct.unpack(byte_order + "II", tag)
            end = file.tell() + element_size
            if element_type == _COMPRESSED_TYPE:
                decompressor = zlib.decompressobj()
                while data := file.read(min(end - file.tell(), _DECOMPRESS_BYTES)):
                    expanded_size += len(decompressor.decompress(data))
                    source.check_expansion(
                        expanded_size, "Save it with -v6, which does not compress."
                    )
            file.seek(end)
