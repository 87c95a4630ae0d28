"""Each test's figures, saved as it ends, so that the suite can be run in parts."""

import json
import os
import platform
import re
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from . import BUILD, sized
from .workloads import data_folder

FOLDER = sized(BUILD / "bench", BUILD / "bench" / "tiny")

_TARGET = re.compile(r"\s*(at least|at most|>=|<=|≥|≤|)\s*(\d[\d,]*\.?\d*)")


def path_of(module: str, test: str) -> Path:
    return FOLDER / (re.sub(r"[^\w.]+", "-", f"{module}.{test}").strip("-") + ".json")


def save(module: str, test: str, info: dict[str, Any]) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    result = {**info, "module": module, "test": test, "machine": machine()}
    path_of(module, test).write_text(json.dumps(result, indent=1, default=float))


def saved() -> list[dict[str, Any]]:
    return [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]


def machine() -> dict[str, Any]:
    import coconut_lsm

    model = re.search(r"model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9),
        "kernels": coconut_lsm.kernel_info()["kernels"],
        "data": "real" if data_folder() else "generated",
        "date": datetime.now(timezone.utc).date().isoformat(),
    }


def met(figure: dict[str, Any]) -> bool | None:
    """Whether a figure meets its target: "at least N", "at most N" or "N". None for any other."""
    found = _TARGET.match(figure["target"] or "")
    if not found:
        return None
    value, limit = figure["value"], float(found[2].replace(",", ""))
    if not found[1]:
        return value == limit
    return value >= limit if found[1] in ("at least", ">=", "≥") else value <= limit


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{float(f'{value:.3g}'):g}"


def shown(figure: dict[str, Any]) -> str:
    return f"{number(figure['value'])} {figure['unit']}".strip()


def described(figure: dict[str, Any]) -> str:
    """Return a figure as one line for the terminal, with its target and whether it missed it."""
    line = f"{figure['measure']}: {shown(figure)}"
    if figure["target"]:
        line += f" (target: {figure['target']})"
    return f"{line} MISSED" if met(figure) is False else line
