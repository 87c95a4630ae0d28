"""Run the experiments, and put their plots and tables into paper.md."""

import argparse
import json
import tempfile
import time
from pathlib import Path

from .. import BUILD, ROOT, TINY, workloads
from ..results import machine
from . import figures
from .experiments import EXPERIMENTS


def measure(name: str, results: Path) -> figures.Result:
    experiment = EXPERIMENTS[name]
    with tempfile.TemporaryDirectory(dir=results) as scratch:
        points = list(experiment.run(Path(scratch) / "index"))
    source, hardware = "", "{cpu}, {cores} cores, {kernels} kernels".format(**machine())
    if experiment.x == "workload":
        source = "; real recordings" if workloads.data_folder() else "; generated recordings"
    return {
        "x": experiment.x,
        "measures": experiment.measures,
        "log": experiment.log,
        "conditions": f"{experiment.conditions}{source}. {hardware}.",
        "points": points,
    }


def publish(name: str, result: figures.Result, docs: Path) -> None:
    page, start, end = docs / "paper.md", f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.read_text().partition(start)
    if end not in rest:
        raise SystemExit(f"{page} needs the lines {start} and {end}, to put the tables between.")
    figures.draw(result, docs / "images" / f"paper-{name}.png")
    picture = f"![{'; '.join(result['measures'])}](images/paper-{name}.png)"
    page.write_text(
        f"{before}{start}\n{picture}\n\n{figures.tables(result)}\n{rest[rest.index(end) :]}"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)} (all)")
    parser.add_argument("--results", type=Path, default=BUILD / "paper", help="for raw results")
    parser.add_argument("--docs", type=Path, help="the folder with paper.md (docs/benchmarks)")
    parser.add_argument("--redraw", action="store_true", help="use the saved results")
    options = parser.parse_args()
    docs = options.docs or ROOT / "docs" / "benchmarks"
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(
            f"there is no experiment {unknown[0]!r}. Choose from {', '.join(EXPERIMENTS)}."
        )
    if TINY and not options.docs:
        parser.error("a tiny run would replace the manual's figures. Give --docs another folder.")
    if not (docs / "paper.md").is_file():
        parser.error(f"there is no paper.md in {docs}. Copy docs/benchmarks/paper.md there.")
    options.results.mkdir(parents=True, exist_ok=True)
    for name in options.names or EXPERIMENTS:
        saved, start = options.results / f"{name}.json", time.perf_counter()
        if not options.redraw:
            saved.write_text(json.dumps(measure(name, options.results)))
        elif not saved.exists():
            parser.error(f"there is no {saved} to redraw. Run {name} first.")
        publish(name, json.loads(saved.read_text()), docs)
        print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    main()
