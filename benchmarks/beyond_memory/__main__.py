"""Measure search under a memory limit, optionally beside another commit.

The benchmark holds all of the machine's memory but --available-gb. It keeps its indexes for the
next run. It fails on a wrong answer, and never on a time.
"""

import argparse
import dataclasses
import shutil
import time
from pathlib import Path

from .. import BUILD, results, sized
from ..builds import WORKING, build_both
from ..generated import LARGE, NOISE
from .parts import PARTS, measure
from .setup import DiskTooSmall, Setup, Sizes, Version

_SIZE_HELP = {
    "rows": "int8 walks in the large index",
    "noise_rows": "float32 rows in the noise index",
    "queries": "queries per part",
    "base_queries": "queries per part that the base answers under the limit",
    "noise_queries": "queries on noise",
    "writer_seconds": "the least duration of the ingest, which then goes on until a merge ends",
    "available_gb": "the memory that stays available",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.beyond_memory",
        description=__doc__,
        epilog="\n".join(f"{name:<8}{part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="the parts listed below (all)")
    parser.add_argument("--base", metavar="COMMIT", help="also measure this commit")
    parser.add_argument(
        "--rebuild",
        action="store_true",
        help="write the working tree's indexes again, as is needed after a change to writing",
    )
    folder = BUILD / sized("beyond-memory", "beyond-memory-tiny")
    parser.add_argument("--folder", type=Path, default=folder, help="for the indexes (%(default)s)")
    for size in dataclasses.fields(Sizes):
        parser.add_argument(
            f"--{size.name.replace('_', '-')}",
            type=size.type,
            default=size.default,
            metavar="N",
            help=f"{_SIZE_HELP[size.name]} (%(default)s)",
        )
    return parser


def _run_part(setup: Setup, part: str) -> None:
    """Print the figures as they come, and save those of the working tree for the report."""
    begun = time.perf_counter()
    print(f"\n{part}", flush=True)
    saved = []
    for figure in measure(setup, part):
        record = figure._asdict()
        version = record.pop("version")
        name = version.name if version else "ratio"
        print(f"  {name:<12}{results.described(record)}", flush=True)
        if name == WORKING:
            saved.append(record)
    results.save("test_beyond_memory", f"test_part[{part}]", {"figures": saved})
    print(f"  This part took {time.perf_counter() - begun:.0f} s, and found no wrong answer.")


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    sizes = {name: getattr(options, name) for name in _SIZE_HELP}
    if min(sizes.values()) <= 0:
        parser.error("every size must be above 0.")
    versions = (Version(),)
    if options.base:
        packages = build_both(options.base)
        versions = tuple(Version(name[:10], package) for name, package in packages.items())
    setup = Setup(options.folder, Sizes(**sizes), versions)
    parts = options.parts or list(PARTS)
    if options.rebuild:
        for source in {NOISE if part == "noise" else LARGE for part in parts}:
            shutil.rmtree(setup.path(source, Version()), ignore_errors=True)
    try:
        for part in parts:
            _run_part(setup, part)
    except DiskTooSmall as error:
        parser.exit(1, f"{error} Delete other indexes in {options.folder}, or use fewer rows.\n")


if __name__ == "__main__":
    main()
