"""Private: the inner loops, and the choice of the backend that runs them.

`interface.py` describes the loops. The C++ in `native/` is compiled into one backend for each
instruction set, and `reference/` is a backend in NumPy. Nothing outside this package imports either
of them: `load` returns the fastest backend that runs on this machine.
"""

import functools
import importlib
import os
import warnings
from types import ModuleType
from typing import Any

from ..errors import InputError
from .interface import Kernels, StorageKernels
from .layout import Array
from .reference import ReferenceKernels
from .reference import storage as reference_storage

__all__: list[str] = []


@functools.cache
def _imported() -> ModuleType | ImportError:
    """Return the compiled module, or the error that importing it raised."""
    try:
        return importlib.import_module("._native", __name__)
    except ImportError as error:
        return error.with_traceback(None)


def native() -> ModuleType | None:
    """Return the compiled module, or None if this installation has none that loads."""
    module = _imported()
    return None if isinstance(module, ImportError) else module


def _why_not_compiled() -> str:
    # Without --no-cache-dir, pip would install the same cached wheel again.
    reinstall = "pip install --force-reinstall --no-deps --no-cache-dir, and the same path or URL"
    error = _imported()
    if isinstance(error, ModuleNotFoundError) and error.name == f"{__name__}._native":
        return f"None were built. Install a C++17 compiler, then run {reinstall}."
    return (
        f"They are installed, but failed to load: {error}. Update the library that the error "
        f"names (in conda, libstdc++ is libstdcxx-ng), or build them here with {reinstall}."
    )


def available() -> list[str]:
    """Return the names of the backends that run on this machine, slowest first."""
    module = native()
    return ["numpy", *(module.runnable() if module else [])]


def forced_backend() -> str:
    """Return the name of the backend that the environment asks for, or an empty string."""
    return os.environ.get("COCONUT_KERNELS", "").strip().lower()


def _choose_backend() -> str:
    """Return the name of the backend to use. Warn if NumPy is the only choice."""
    forced = forced_backend()
    backends = available()
    if forced and forced not in backends:
        cause = "" if native() else f" There are no compiled kernels. {_why_not_compiled()}"
        raise InputError(
            f"COCONUT_KERNELS is {forced!r}, but the backends that run on this machine are "
            f"{', '.join(backends)}. Choose one of them, or unset the variable.{cause}"
        )
    if not forced and backends == ["numpy"]:
        warnings.warn(
            "coconut_lsm has no compiled kernels, so it uses NumPy. The answers are the same, but "
            f"they take much longer. {_why_not_compiled()}",
            RuntimeWarning,
            stacklevel=1,
        )
    return forced or backends[-1]


def kernel_info() -> dict[str, Any]:
    """Report which backend runs the inner loops of a newly opened index.

    By default this is the fastest backend that the CPU supports. The environment variable
    COCONUT_KERNELS forces another.

    Returns:
        A dict. `kernels` names the backend: "numpy", "baseline", "avx2" or "avx512". `compiled` is
        False for "numpy", and True for the others. `available` lists the backends that this
        machine can run, slowest first.

    Raises:
        InputError: COCONUT_KERNELS names a backend that does not run on this machine.

    Example:
        >>> info = coconut_lsm.kernel_info()
        >>> info["kernels"] in info["available"]
        True
    """
    name = _choose_backend()
    return {"kernels": name, "compiled": name != "numpy", "available": available()}


def load(
    basis: Array, channels: int, groups: int, normalize: bool, key_table: Array
) -> tuple[Kernels, StorageKernels]:
    """Return the chosen backend's kernels for one shape of row, and its kernels for storage.

    `basis` holds the orthonormal vectors of a summary, as (terms, length). It is applied to each of
    `groups` groups of neighbouring channels. `key_table` comes from `InvSaxKey.table`.
    """
    name = _choose_backend()
    module = native()
    arguments = (basis, basis.shape[1], channels, groups, normalize, key_table)
    if name == "numpy" or module is None:
        return ReferenceKernels(*arguments), reference_storage
    return module.Kernels(name, *arguments), module


def is_compiled(kernels: Kernels) -> bool:
    return not isinstance(kernels, ReferenceKernels)
