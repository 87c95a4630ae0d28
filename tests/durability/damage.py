"""Indexes to damage, and the ways to damage them."""

import functools
import tempfile
from pathlib import Path

from tests.durability.disk import image_of
from tests.durability.file_systems import Watched, no_merges
from tests.durability.workloads import AnyLength, Clocked, Recordings, Series, Tree

# Runs of several pages, so that a search checks only some. "open" ones have an unflushed log.
SPECIMENS = {
    "series": lambda: Series(19, scale=6),
    "series-open": lambda: Series(13, scale=6),
    "series-summary-open": lambda: Series(11, scale=6, layout="summary"),
    "series-full": lambda: Series(10, scale=6, layout="full"),
    "recordings": lambda: Recordings(12, scale=12),
    "recordings-open": lambda: Recordings(16, scale=12),
    "clocked": lambda: Clocked(13, scale=12),
    "clocked-open": lambda: Clocked(18, scale=12),
    "any-length-open": lambda: AnyLength(14, scale=12),
    "tree": lambda: Tree(scale=8),
    "tree-full": lambda: Tree(scale=8, materialized=True),
}


@functools.cache
def specimen(name):
    """A workload, and the image of the folder that it leaves."""
    workload = SPECIMENS[name]()
    with tempfile.TemporaryDirectory() as folder, Watched():
        path = Path(folder, "index")
        with workload.create(path) as index:
            workload.run(index, 0, len(workload.steps) - 1)
            if name.endswith("open"):
                index.flush()
                with no_merges():
                    workload.run(index, len(workload.steps) - 1)
                    return workload, image_of(path)
            workload.run(index, len(workload.steps) - 1)
        return workload, image_of(path)


def flipped(data, at, bit=0):
    return data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]


def without(image, name):
    return {other: data for other, data in image.items() if other != name}


def damaged(image, generator):
    """The image with one file harmed, that file's name, and what was done to it."""
    extension = generator.choice(sorted({name.split(".")[-1] for name in image} - {"LOCK"}))
    name = generator.choice(sorted(name for name in image if name.endswith(extension)))
    name = "LOCK" if generator.random() < 0.02 else name
    data, way = image[name], generator.choice(["flip"] * 7 + ["cut", "cut", "remove"])
    ends = [range(len(data))[:64], range(len(data))[-64:]]
    at = generator.choice(generator.choice([*ends, *[range(len(data))] * 6]))
    if way == "remove":
        return without(image, name), name, (way, 0)
    harmed = data[:at] if way == "cut" else flipped(data, at, generator.randrange(8))
    return image | {name: harmed}, name, (way, at)
