"""Write the saved results into docs/benchmarks/performance.md, and draw its plots.

In the page, `<!-- bench: NAME -->` and `<!-- end -->` enclose what is rewritten. NAME is
`machine`, or the start of some tests' names, such as `test_search.test_one_query`.
"""

import argparse
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from . import ROOT, TINY, plots, results
from .results import number, shown
from .workloads import NAMES

PAGE = ROOT / "docs" / "benchmarks" / "performance.md"

_BLOCK = re.compile(r"(<!-- bench: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)

Result = dict[str, Any]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__)
    parser.add_argument("--into", type=Path, help="the folder to write to, in place of the manual")
    parser.add_argument(
        "--partial", action="store_true", help="keep the tables that have no saved results"
    )
    options = parser.parse_args()
    into = options.into or (results.FOLDER if TINY else PAGE.parent)
    saved = sorted(results.saved(), key=_order)
    if not saved:
        parser.exit(1, f"There are no results in {results.FOLDER}. Run `make bench` first.\n")
    text = rewritten(PAGE.read_text(), saved, _draw(saved, into), options.partial)
    (into / PAGE.name).write_text(text)
    print(f"Wrote {into / PAGE.name} from {len(saved)} tests.")


def rewritten(page: str, saved: list[Result], pictures: dict[str, list[str]], partial: bool) -> str:
    """If `partial`, the page keeps its machine, and a table from another run names its own."""
    stated = "".join(block[0] for block in _BLOCK.finditer(page) if block[2] == "machine")

    def filled(block: re.Match[str]) -> str:
        name, some = block[2], _matching(saved, block[2])
        if partial and not some:
            return block[0]
        parts = _machines(saved) if name == "machine" else pictures.get(name, []) + _tables(some)
        if partial:
            parts += [machine for machine in _machines(some) if machine not in stated]
        return block[1] + "\n\n".join(parts or ["Not measured."]) + "\n" + block[3]

    return _BLOCK.sub(filled, page)


def _order(result: Result) -> tuple[str, int]:
    test, _, case = result["test"].rstrip("]").partition("[")
    return test, NAMES.index(case) if case in NAMES else len(NAMES)


def _matching(saved: list[Result], name: str) -> list[Result]:
    return [result for result in saved if f"{result['module']}.{result['test']}".startswith(name)]


def _races(saved: list[Result]) -> list[dict[str, Any]]:
    return [row for result in saved for row in result.get("races", [])]


def _draw(saved: list[Result], into: Path) -> dict[str, list[str]]:
    """Save the plots, and return each one's link under the name of its block."""
    races, links = _races(saved), {}
    for block, name, figure in [
        ("test_search.test_one_query", "one-query", plots.contenders(races, "one query")),
        ("test_search.test_100", "batch", plots.contenders(races, "100 queries in one call")),
        ("test_approximate", "approximate", plots.approximate(races)),
    ]:
        (into / "images").mkdir(parents=True, exist_ok=True)
        if figure is not None:
            figure.savefig(into / "images" / f"bench-{name}.png", dpi=110)
            links[block] = [f"![A plot of the table below](images/bench-{name}.png)"]
    return links


def _tables(saved: list[Result]) -> list[str]:
    figures = [one for result in saved for one in result["figures"] if not _raced(one, result)]
    rows = dict.fromkeys((figure["measure"], shown(figure)) for figure in figures)
    skipped = dict.fromkeys(reason for result in saved for reason in result.get("skipped", []))
    return [
        *_race_table(_races(saved)),
        *_table(["measure", "result"], "--- ---", rows),
        *(f"Skipped {why}." for why in skipped),
    ]


def _raced(figure: dict[str, Any], result: Result) -> bool:
    """Whether the table of races gives this figure already: as a time, a recall or a ratio."""
    return any(
        figure["measure"].removesuffix(", recall") == f"{row['group']}: {row['contender']}"
        or (figure["unit"].startswith("times") and math.isclose(figure["value"], row["slower"]))
        for row in _races([result])
    )


def _machines(saved: list[Result]) -> list[str]:
    line = (
        "Measured on {date}: {cpu}, {cores} cores, {memory_gb} GB of memory; "
        "`{kernels}` kernels; {data} data."
    )
    return list(dict.fromkeys(line.format(**result["machine"]) for result in saved))


def _race_table(races: list[dict[str, Any]]) -> list[str]:
    heading = ["case", "contender", "queries", "ms a query", "against the first", "recall"]
    rows, above = [], None
    for row in races:
        case, above = "" if row["group"] == above else row["group"], row["group"]
        times = [str(row["queries"]), number(row["ms"]), number(row["slower"])]
        rows.append([case, row["contender"], *times, f"{row['recall']:.1%}"])
    return _table(heading, "--- --- ---: ---: ---: ---:", rows)


def _table(heading: Sequence[str], rules: str, rows: Iterable[Sequence[str]]) -> list[str]:
    lines = [f"| {' | '.join(cells)} |" for cells in [heading, rules.split(), *rows]]
    return ["\n".join(lines)] if len(lines) > 2 else []


if __name__ == "__main__":
    main()
