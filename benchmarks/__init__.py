"""The benchmarks. docs/benchmarks/performance.md gives the method and the results."""

import os
from pathlib import Path
from typing import TypeVar

_Size = TypeVar("_Size")

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "build"

_MODE = os.environ.get("COCONUT_BENCH") or "full"
if _MODE not in ("full", "tiny"):
    raise ValueError(f'COCONUT_BENCH is {_MODE!r}. Set it to "tiny" or "full", or unset it.')
TINY = _MODE == "tiny"


def sized(full: _Size, tiny: _Size) -> _Size:
    return tiny if TINY else full
