"""The plots of docs/benchmarks/performance.md. A function with no results draws nothing."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .race import OURS
from .results import number
from .workloads import NAMES

_OURS, _PEER = "#b4531f", "#7d8b99"


def contenders(races: list[dict[str, Any]], kind: str) -> Figure | None:
    """A panel for each workload, with a bar for each contender."""
    panels = {name: [row for row in races if row["group"] == f"{name}, {kind}"] for name in NAMES}
    panels = {name: rows for name, rows in panels.items() if rows}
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
    rows = [row for row in races if row["group"].endswith(", approximate")]
    if not rows:
        return None
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    curves: dict[str, list[tuple[float, float, str]]] = {}
    for row in rows:
        name, _, value = row["contender"].partition("=")
        curves.setdefault(name, []).append((row["ms"], 100 * row["recall"], value))
    for name, points in curves.items():
        times, recalls, values = zip(*points, strict=True)
        colour = _OURS if name.startswith(OURS) else _PEER
        axes.plot(times, recalls, "o-" if len(points) > 1 else "s", color=colour, label=name)
        for value, *place in zip(values, times, recalls, strict=True):
            axes.annotate(value, place, (4, -11), textcoords="offset points", color=colour, size=8)
    axes.set(xscale="log", xlabel="ms a query", ylabel="recall at k=10 (%)", title=rows[0]["group"])
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def stages(results: list[dict[str, Any]]) -> Figure | None:
    """Each stage's share of the memory bandwidth that was measured in the same run."""
    rows = [result["stages"] for result in results if "stages" in result]
    if not rows:
        return None
    figure = Figure(figsize=(7.5, 1.7 + 0.4 * len(rows)), layout="constrained")
    axes, ends = figure.subplots(), [0.0] * len(rows)
    for stage in rows[0]["rates"]:
        shares = [100 * row["rates"][stage] / row["limit"] for row in rows]
        axes.barh([row["workload"] for row in rows], shares, left=ends, label=stage)
        ends = [end + share for end, share in zip(ends, shares, strict=True)]
    axes.axvline(100, color="black", linestyle="--", linewidth=1)
    axes.set(xlabel=f"bytes read, as % of memory bandwidth ({rows[0]['limit'] / 1e9:.1f} GB/s)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper center", ncols=3, fontsize=9)
    return figure
