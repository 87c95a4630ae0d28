"""Private: the inner loops, compiled for the CPU at hand or as their NumPy reference."""

import functools
import importlib
import os
import warnings
from types import ModuleType
from typing import Any

from ..errors import InputError
from .interface import Kernels, StorageKernels
from .layout import Array
from .reference import ReferenceKernels, storage

__all__: list[str] = []


@functools.cache
def _imported() -> ModuleType | ImportError:
    try:
        return importlib.import_module("._native", __name__)
    except ImportError as error:
        return error.with_traceback(None)


def native() -> ModuleType | None:
    """The compiled module, if this installation has one that loads."""
    return None if isinstance(module := _imported(), ImportError) else module


def _why_not_compiled() -> str:
    # With its cache, pip would install the same wheel again.
    again = "pip install --force-reinstall --no-deps --no-cache-dir, and the same path or URL"
    error = _imported()
    if isinstance(error, ModuleNotFoundError) and error.name == f"{__name__}._native":
        return f"None were built. Install a C++17 compiler, then run {again}."
    return (
        f"They are installed, but failed to load: {error}. Update the library that this names "
        f"(in conda, libstdc++ is libstdcxx-ng), or build them here with {again}."
    )


def available() -> list[str]:
    """The kernel sets that run here, slowest first."""
    module = native()
    return ["numpy", *(module.runnable() if module else [])]


def chosen() -> str:
    forced = os.environ.get("COCONUT_KERNELS", "").strip().lower()
    sets = available()
    if forced and forced not in sets:
        cause = "" if native() else f" There are no compiled kernels. {_why_not_compiled()}"
        raise InputError(
            f"COCONUT_KERNELS is {forced!r}, but the kernel sets that run here are "
            f"{', '.join(sets)}. Choose one of them, or unset it.{cause}"
        )
    if not forced and sets == ["numpy"]:
        warnings.warn(
            "coconut_lsm has no compiled kernels, so it uses NumPy: the same answers, much more "
            f"slowly. {_why_not_compiled()}",
            RuntimeWarning,
            stacklevel=1,
        )
    return forced or sets[-1]


def kernel_info() -> dict[str, Any]:
    """Name the kernels that a newly opened index uses. COCONUT_KERNELS forces a set.

    Returns:
        A dict. `kernels` is "numpy", "baseline", "avx2" or "avx512"; `compiled` is false for the
        first; `available` lists the sets that this machine can run, slowest first.

    Raises:
        InputError: COCONUT_KERNELS names a set that does not run here.

    Example:
        >>> info = coconut_lsm.kernel_info()
        >>> info["kernels"] in info["available"]
        True
    """
    name = chosen()
    return {"kernels": name, "compiled": name != "numpy", "available": available()}


def load(
    terms: Array, channels: int, groups: int, normalize: bool, key_table: Array
) -> tuple[Kernels, StorageKernels]:
    """The kernels for one shape of row, and the module with the kernels of `reference.storage`."""
    name, module = chosen(), native()
    arguments = terms, terms.shape[1], channels, groups, normalize, key_table
    if name == "numpy" or module is None:
        return ReferenceKernels(*arguments), storage
    return module.Kernels(name, *arguments), module


def is_compiled(kernels: Kernels) -> bool:
    return not isinstance(kernels, ReferenceKernels)
