"""Seeded properties: a table in a random layout is read rightly or refused, never misread."""

import datetime
import os
from dataclasses import dataclass

import numpy as np
import pytest

from coconut_lsm import InputError, read

SEEDS = 500 if os.environ.get("COCONUT_SOAK") else 50
SIGNALS = ["flow", "AirT", "rh", "Volt A", "II", "V5", "x", "level", "T", "ch2", "Close"]
SPELLINGS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%a %b %d %H:%M:%S %Y", "%d %b %Y %H:%M"]


@dataclass
class Table:
    columns: dict[str, list]
    values: np.ndarray  # (series, samples)
    labels: list[str] | None
    flags: dict  # all that could be said about its columns
    pick: dict  # what only the user can know


def signal(rng, *shape):
    steps = rng.standard_normal(shape)
    values = steps.cumsum(axis=-1) if rng.random() < 0.7 else steps
    return (values + rng.choice([0, 20, 900])).round(4)


def clock(rng, count):
    """The name and cells of a column of times."""
    if rng.random() < 0.4:
        step = rng.choice([1, 0.25, 1e-3])
        return rng.choice(["time", "t", "Elapsed time", "X"]), [
            f"{n * step:g}" for n in range(count)
        ]
    first, spelling = datetime.datetime(2024, 5, 14), rng.choice(SPELLINGS)
    cells = [f"{first + datetime.timedelta(minutes=10 * n):{spelling}}" for n in range(count)]
    return rng.choice(["timestamp", "Date", "Recorded"]), cells


def extras(rng, count):
    status = np.array(["OK", "WARN"])[np.arange(count) // rng.integers(2, 9) % 2].tolist()
    columns = {rng.choice(["status", "state"]): status, "unit": ["degC"] * count}
    columns["note"] = ["checked" * (rng.random() < 0.1) for _ in range(count)]
    return {name: cells for name, cells in columns.items() if rng.random() < 0.3}


def wide(rng):
    values = signal(rng, rng.integers(6, 30), length := rng.integers(10, 30))
    spelling = rng.choice(["v{}", "{}", "day {}", "2024-05-{:02}", "20{:02}"])
    names = [spelling.format(n + 1) for n in range(length)]
    labels = [f"site {chr(65 + n)}" for n in range(len(values))]
    key = rng.choice(["name", "Ort", "class"])
    labels = [str(n % 3) for n in range(len(values))] if key == "class" else labels
    columns = {key: labels}
    columns |= {name: signal(rng, len(values)) for name in ("Lat", "Long") if rng.random() < 0.3}
    columns |= dict(zip(names, values.T, strict=True)) | extras(rng, len(values))
    if rng.random() < 0.3:
        columns.pop("state", None)  # or nothing would say which of the two is the label
        columns[key] = columns.pop(key)
    flags = {"form": "wide", "label_column": key, "columns": f"{names[0]}:{names[-1]}"}
    return Table(columns, values, labels, flags, {})


def tall(rng):
    count = rng.choice([12, 40, 260])
    names = rng.choice(SIGNALS, rng.integers(1, 6), replace=False).tolist()
    columns = {name: signal(rng, count) for name in names}
    others = list((columns | extras(rng, count)).items())
    time, cells = clock(rng, count)
    timed = rng.random() < 0.8
    table = {time: cells} if timed else {}
    table |= dict(others[n] for n in rng.permutation(len(others)))
    flags = {"form": "recording", "time_column": time if timed else "none", "columns": names[0]}
    return Table(table, columns[names[0]][None], None, flags, {"channel": names[0]})


def long(rng):
    keys = [rng.choice(["device", "Anlage"]), rng.choice(["metric", "Art"])][: rng.integers(1, 3)]
    series = [
        (a, b)[: len(keys)] for a in ("p1", "p2", "p3") for b in ("heat", "load")[: len(keys)]
    ]
    values = signal(rng, len(series), length := rng.choice([8, 30, 210]))
    time, cells = clock(rng, length)
    points = list(np.ndindex(values.shape))
    if (order := rng.random()) < 0.4:
        points.sort(key=lambda point: point[1])
    elif order < 0.6:
        points = [points[n] for n in rng.permutation(len(points))]
    columns = {key: [series[row][n] for row, _ in points] for n, key in enumerate(keys)}
    timed = {time: [cells[step] for _, step in points]}
    columns = timed | columns if rng.random() < 0.5 else columns | timed
    name = rng.choice(["value", "flow"])
    columns |= {name: [values[point] for point in points]} | extras(rng, len(points))
    flags = {"form": "long", "label_column": keys, "time_column": time, "columns": [name]}
    return Table(columns, values, ["/".join(parts) for parts in series], flags, {})


def written(rng, table):
    """The text, and the flags that say where its header is."""
    mark = rng.choice([",", ";", "\t"])
    above = ["Site report", f"Rate{mark}250", "# exported 2024-05-14", ""]
    lines = [line for line in above if rng.random() < 0.3]
    flags = {"header_line": len(lines) + 1, "delimiter": mark, "decimal": "."}
    lines.append(mark.join(table.columns))
    if rng.random() < 0.3:
        lines.append(mark.join(rng.choice(["mV", "m/s", "(s)", "degC"], len(table.columns))))
    lines += [mark.join(map(str, row)) for row in zip(*table.columns.values(), strict=True)]
    lines += [[], ["", "Source: a portal"], ["Exported by the logger"]][rng.integers(3)]
    return "\n".join(lines) + "\n", flags


def is_right(path, table, **options):
    batches = list(read(path, **options))
    if table.labels is None:
        found = np.concatenate([batch.values for batch in batches], axis=-1)
        return np.array_equal(np.atleast_2d(found), table.values)
    found = [
        (label or "", row.tolist())
        for batch in batches
        for label, row in zip(batch.labels or [None], np.atleast_2d(batch.values), strict=False)
    ]
    return sorted(found) == sorted(zip(table.labels, table.values.tolist(), strict=True))


@pytest.mark.parametrize("layout", [wide, long, tall])
def test_random_layout_is_never_misread_and_flags_get_it_through(saved, layout):
    misread, unread, refused = [], [], 0
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        table = layout(rng)
        text, flags = written(rng, table)
        path = saved(text, f"{seed}.csv")
        unread += [] if is_right(path, table, **flags, **table.flags) else [seed]
        for options in ({}, table.pick)[: 1 + bool(table.pick)]:
            try:
                misread += [] if is_right(path, table, **options) else [seed]
            except InputError:
                refused += options == table.pick
    assert (misread, unread) == ([], [])
    assert refused < SEEDS / 4  # refusing everything would pass the rest
