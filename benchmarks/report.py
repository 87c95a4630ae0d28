"""Write the saved results into docs/benchmarks/performance.md, and draw its plots.

In the page, `<!-- bench: NAME -->` and `<!-- end -->` enclose what is rewritten. NAME is
`machine`, `targets`, or the start of some tests' names, such as `test_search.test_one_query`.
"""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from . import ROOT, TINY, plots, results
from .results import met, number, shown
from .workloads import NAMES

PAGE = ROOT / "docs" / "benchmarks" / "performance.md"

_BLOCK = re.compile(r"(<!-- bench: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)

Result = dict[str, Any]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__)
    parser.add_argument("--into", type=Path, help="the folder to write to, in place of the manual")
    into = parser.parse_args().into or (results.FOLDER if TINY else PAGE.parent)
    saved = sorted(results.saved(), key=_order)
    if not saved:
        parser.exit(1, f"There are no results in {results.FOLDER}. Run `make bench` first.\n")
    pictures = _draw(saved, into)
    text = PAGE.read_text()
    # The targets are in the order of the page's own tables.
    names = [name for _, name, _ in _BLOCK.findall(text)]
    saved = [result for name in names for result in _matching(saved, name)]

    def rewritten(block: re.Match[str]) -> str:
        parts = [*pictures.get(block[2], []), *_section(block[2], saved)]
        return block[1] + "\n\n".join(parts or ["Not measured."]) + "\n" + block[3]

    (into / PAGE.name).write_text(_BLOCK.sub(rewritten, text))
    missed = [figure for figure in _figures(saved) if met(figure) is False]
    for figure in missed:
        print(f"missed: {figure['measure']}: {shown(figure)} (target: {figure['target']})")
    print(f"Wrote {into / PAGE.name} from {len(saved)} tests; {len(missed)} targets missed.")


def _order(result: Result) -> tuple[str, int]:
    test, _, case = result["test"].rstrip("]").partition("[")
    return test, NAMES.index(case) if case in NAMES else 0


def _matching(saved: list[Result], name: str) -> list[Result]:
    return [result for result in saved if f"{result['module']}.{result['test']}".startswith(name)]


def _figures(saved: list[Result]) -> list[dict[str, Any]]:
    return [figure for result in saved for figure in result["figures"]]


def _races(saved: list[Result]) -> list[dict[str, Any]]:
    return [row for result in saved for row in result.get("races", [])]


def _draw(saved: list[Result], into: Path) -> dict[str, list[str]]:
    """Save the plots, and return each one's link under the name of its block."""
    races, links = _races(saved), {}
    for block, name, figure in [
        ("test_search.test_one_query", "one-query", plots.contenders(races, "one query")),
        ("test_search.test_100", "batch", plots.contenders(races, "100 queries in one call")),
        ("test_search.test_bytes", "bandwidth", plots.stages(saved)),
        ("test_approximate", "approximate", plots.approximate(races)),
    ]:
        (into / "images").mkdir(parents=True, exist_ok=True)
        if figure is not None:
            figure.savefig(into / "images" / f"bench-{name}.png", dpi=110)
            links[block] = [f"![A plot of the table below](images/bench-{name}.png)"]
    return links


def _section(name: str, saved: list[Result]) -> list[str]:
    if name == "machine":
        return list(dict.fromkeys(_machine(result["machine"]) for result in saved))
    if name == "targets":
        return _figure_table([figure for figure in _figures(saved) if figure["target"]])
    some = _matching(saved, name)
    races = _races(some)
    raced = {
        f"{row['group']}: {row['contender']}{end}" for row in races for end in ("", ", recall")
    }
    others = [figure for figure in _figures(some) if figure["measure"] not in raced]
    skipped = dict.fromkeys(reason for result in some for reason in result.get("skipped", []))
    return [*_race_table(races), *_figure_table(others), *(f"Skipped {why}." for why in skipped)]


def _machine(machine: dict[str, Any]) -> str:
    return (
        "Measured on {date}: {cpu}, {cores} cores, {memory_gb} GB of memory; "
        "`{kernels}` kernels; {data} data."
    ).format(**machine)


def _race_table(races: list[dict[str, Any]]) -> list[str]:
    heading = ["case", "contender", "queries", "ms a query", "against the first", "recall"]
    rows, above = [], None
    for row in races:
        case, above = "" if row["group"] == above else row["group"], row["group"]
        times = [str(row["queries"]), number(row["ms"]), number(row["slower"])]
        rows.append([case, row["contender"], *times, f"{row['recall']:.1%}"])
    return _table(heading, "--- --- ---: ---: ---: ---:", rows)


def _figure_table(figures: list[dict[str, Any]]) -> list[str]:
    verdicts = {True: "met", False: "**missed**", None: ""}
    rows = [
        (one["measure"], shown(one), one["target"] or "", verdicts[met(one)]) for one in figures
    ]
    width = 4 if any(row[2] for row in rows) else 2
    heading = ["measure", "result", "target", ""][:width]
    return _table(heading, "--- " * width, [row[:width] for row in dict.fromkeys(rows)])


def _table(heading: Sequence[str], rules: str, rows: Iterable[Sequence[str]]) -> list[str]:
    lines = [f"| {' | '.join(cells)} |" for cells in [heading, rules.split(), *rows]]
    return ["\n".join(lines)] if len(lines) > 2 else []


if __name__ == "__main__":
    main()
