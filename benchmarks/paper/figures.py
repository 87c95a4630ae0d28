"""An experiment's saved result, as a plot and as Markdown tables."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from ..results import number

Result = dict[str, Any]  # x, measures, log, conditions, points
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#666666")
_FIXED = {"Tree": 0, "Trie": 1, "Tree Full": 2, "Trie Full": 3, "serial scan": 4, "LSM": 5}
_FIXED |= {"reading the raw file": 4, "LSM, summary": 6}


def _grid(result: Result, measure: int) -> tuple[list[Any], dict[str, list[float]]]:
    """The places on the x axis, and each line's values at them."""
    lines: dict[str, list[float]] = {}
    for name, _, values in result["points"]:
        lines.setdefault(name, []).append(values[measure])
    return list(dict.fromkeys(x for _, x, _ in result["points"])), lines


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return value
    return number(value)


def tables(result: Result) -> str:
    blocks = []
    for panel, measure in enumerate(result["measures"]):
        places, lines = _grid(result, panel)
        title = measure if result["x"] == "workload" else f"{measure}, by {result['x']}"
        rows = [[title, *places], ["---", *["---:"] * len(places)]]
        rows += [[name, *values] for name, values in lines.items()]
        blocks.append("\n".join(f"| {' | '.join(map(_shown, row))} |" for row in rows))
    return "\n\n".join([*blocks, f"*{result['conditions']}*"])


def draw(result: Result, path: Path) -> None:
    count = len(result["measures"])
    figure = Figure(figsize=(2.4 + 3.4 * count, 3.3), layout="constrained")
    for panel, axes in enumerate(figure.subplots(1, count, squeeze=False)[0]):
        places, lines = _grid(result, panel)
        bars, width = isinstance(places[0], str), 0.8 / len(lines)
        for rank, (name, values) in enumerate(lines.items()):
            style = {"label": name, "color": _COLOURS[_FIXED.get(name, rank)]}
            if bars:
                shift = (rank - (len(lines) - 1) / 2) * width
                axes.bar(np.arange(len(places)) + shift, values, width, **style)
            else:
                axes.plot(places, values, marker="os^D"[rank], fillstyle="none", **style)
        if not bars:
            axes.set(xscale="log", xlabel=result["x"])
        if result["log"]:
            axes.set_yscale("log")
            low, high = axes.get_ylim()
            axes.set_ylim(bottom=10 ** np.floor(np.log10(low)) if bars else low)
            axes.yaxis.set_major_locator(
                ticker.LogLocator(subs=(1,) if high > 99 * low else (1, 2, 5))
            )
            axes.yaxis.set_major_formatter(lambda value, _: _shown(value))
        else:
            axes.set_ylim(bottom=0)
        axes.set_xticks(range(len(places)) if bars else places, map(_shown, places))
        axes.minorticks_off()
        axes.set_title(result["measures"][panel], fontsize=10)
        axes.set_axisbelow(True)
        axes.grid(axis="y", color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100, metadata={"Software": None})
