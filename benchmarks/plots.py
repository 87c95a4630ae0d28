"""The plots of docs/benchmarks/performance.md. A function with no results draws nothing."""

from typing import Any

from matplotlib.figure import Figure

from .race import OURS
from .results import number
from .workloads import NAMES

_OURS, _PEER = "#b4531f", "#7d8b99"
_LEAST_RECALL = 0.8  # that is plotted


def _panels(races: list[dict[str, Any]], kind: str) -> dict[str, list[dict[str, Any]]]:
    panels = {name: [row for row in races if row["group"] == f"{name}, {kind}"] for name in NAMES}
    return {name: rows for name, rows in panels.items() if rows}


def contenders(races: list[dict[str, Any]], kind: str) -> Figure | None:
    """A panel for each workload, with a bar for each contender."""
    panels = _panels(races, kind)
    if not panels:
        return None
    bars = sum(map(len, panels.values()))
    figure = Figure(figsize=(7.5, 0.6 + 0.55 * len(panels) + 0.24 * bars), layout="constrained")
    grid = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (name, rows) in zip(grid, panels.items(), strict=True):
        rows.sort(key=lambda row: -row["ms"])
        drawn = axes.barh(
            [row["contender"] for row in rows],
            [row["ms"] for row in rows],
            color=[_OURS if row["contender"] == OURS else _PEER for row in rows],
        )
        axes.bar_label(drawn, map(_time_and_recall, rows), padding=4, fontsize=9)
        axes.set_title(name, loc="left", fontweight="bold", fontsize=10)
        axes.set(xlim=(0, 1.4 * rows[0]["ms"]), xticks=[])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle(f"Exact search, k=10, {kind}: mean time a query", fontsize=11)
    return figure


def _time_and_recall(row: dict[str, Any]) -> str:
    return f"{number(row['ms'])} ms" + f", recall {row['recall']:.1%}" * (row["recall"] < 1)


def approximate(races: list[dict[str, Any]]) -> Figure | None:
    """A panel for each workload, with a curve for each way to trade recall for time."""
    panels = _panels(races, "approximate")
    if not panels:
        return None
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (workload, rows) in zip(grid, panels.items(), strict=True):
        curves: dict[str, list[tuple[float, float, str]]] = {}
        for row in rows:
            name, _, value = row["contender"].partition("=")
            if row["recall"] >= _LEAST_RECALL:
                curves.setdefault(name, []).append((row["ms"], 100 * row["recall"], value))
        for name, points in curves.items():
            times, recalls, values = zip(*points, strict=True)
            colour = _OURS if name.startswith(OURS) else _PEER
            label = name if axes is grid[0] else None
            axes.plot(times, recalls, "o-" if len(points) > 1 else "s", color=colour, label=label)
            for value, *at in zip(values, times, recalls, strict=True):
                side = (-6 - 5 * len(value), -4) if colour == _OURS else (4, -11)
                axes.annotate(value, at, side, textcoords="offset points", color=colour, size=8)
        axes.set(xlim=0, xlabel="ms a query", title=workload)
        axes.spines[["top", "right"]].set_visible(False)
    grid[0].set(ylabel="recall at k=10 (%)")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure
