"""Seeded properties: a table in any dialect is read back, and damage is never a crash."""

import csv
import io
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from coconut_lsm.errors import InputError
from coconut_lsm.readers import read
from coconut_lsm.readers.formats.delimited import sample
from coconut_lsm.readers.source import text

LABELS = ["Zürich", "b c", "São Paulo", 'say "hi"', "a,b", "x;y", "two\nlines", "=A1", "#4", "p|q"]


def random_table(rng, form):
    """Return rows of cells with their header first, and the values and labels they hold."""
    count, length = rng.randint(3, 30), rng.randint(3, 12)
    spelling = rng.choice(["{!r}", "{:.2f}", "{:.7e}", "{:+.5f}"])
    cells = [[spelling.format(rng.gauss(0, 50)) for _ in range(length)] for _ in range(count)]
    values = np.array(cells, float)
    if rng.random() < 0.3:
        cells = [[cell.replace(".", ",") for cell in row] for row in cells]
    labels = [f"{rng.choice(LABELS)}{row}" for row in range(count)]
    if form == "wide":
        header = ["Name", *(f"t{column}" for column in range(length))]
        return [header, *([x, *row] for x, row in zip(labels, cells, strict=True))], values, labels
    day = rng.choice(["2024-03-{:02}", "{:02}/03/2024", "3/{}/24 1:05 PM", "{} Mar 2024", "{}"])
    rows = [
        [label, day.format(13 + step), cell]
        for label, row in zip(labels, cells, strict=True)
        for step, cell in enumerate(row)
    ]
    if rng.random() < 0.5:
        rng.shuffle(rows)
    order = rng.sample(range(3), 3)
    table = [[row[column] for column in order] for row in [["series", "time", "value"], *rows]]
    return table, values, labels


def written(rng, rows):
    delimiter, end = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    quoting, trailing = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), [""] * (rng.random() < 0.2)
    lines = [f"sep={delimiter}"] * (rng.random() < 0.2) + ["Site report", ""] * (rng.random() < 0.2)
    for row in rows:
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row + trailing)
        lines.append(line.getvalue()[:-2])
        lines += [rng.choice(["", " ", delimiter * 2])] * (rng.random() < 0.05)
    content = end.join(lines) + end * rng.randint(0, 2)
    return content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


@pytest.mark.parametrize("form", ["wide", "long"])
def test_table_in_a_random_dialect_is_read_back(saved, series, monkeypatch, form):
    for seed in range(150):
        rng = random.Random(seed)
        monkeypatch.setattr(text, "BLOCK_BYTES", rng.choice([333, 1 << 20]))
        monkeypatch.setattr(sample, "SAMPLE_ROWS", rng.choice([10, 200]))
        rows, values, labels = random_table(rng, form)
        headless = form == "wide" and rng.random() < 0.3
        found = series(saved(written(rng, rows[headless:]), f"{seed}.csv"))
        assert sorted(found.labels) == sorted(labels), seed
        order = [found.labels.index(label) for label in labels]
        assert_array_equal(found.values[order], values, f"seed {seed}")
        assert form == "long" or found.labels == labels


UNDAMAGED = {
    "a.csv": "name,v1,v2\na,1.5,2\nb,3,4\n" + "c,5,6\n" * 9,
    "b.csv": "id;date;time;value\n" + "".join(f"1;1/{d}/2024;1:00;2,5\n" for d in range(9, 20)),
    "c.txt": "1 .5 .25\n2 .5 .75\n" * 6,
    "d.csv": "timestamp,value\n2024-01-01T00:00Z,1\n2024-01-02T00:00Z,2\n",
    "e.jsonl": '{"id":1,"time":5,"label":"a","values":[1,2]}\n{"id":2,"time":6,"values":[3,4]}\n',
    "f.json": '[{"name":"a","t":1,"value":2},\n{"name":"a","t":2,"value":3}]',
    "g.ts": "@problemName g\n@classLabel true a\n@data\n1,2:a\n3,?:a\n",
    "h.arff": "@relation h\n@attribute a real\n@attribute b real\n@attribute c {x}\n@data\n1,2,'x'",
}
OPTIONS = [
    {"recordings": True}, {"resample": 4}, {"missing": "skip"}, {"missing": "interpolate"},
    {"form": "wide"}, {"form": "long"}, {"form": "recording"}, {"header": True}, {"header": False},
    {"first_column": "value"}, {"first_column": "id"}, {"first_column": "time"}, {"channel": 1},
    {"label_column": "2"}, {"time_column": "none"}, {"length": 2}, {"decimal": ","}, {}, {}, {},
]  # fmt: skip


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", UNDAMAGED)
def test_damaged_file_gives_sound_batches_or_an_input_error(saved, small_blocks, name):
    for seed in range(300):
        rng = random.Random(seed)
        content = UNDAMAGED[name]
        for _ in range(rng.randint(0, 4)):
            at = rng.randrange(len(content) + 1)
            noise = rng.choice([*",;\t \n\r\"'#-.:0[]{}\0x", "", "null", "1e400", "9" * 30])
            content = content[:at] + noise + content[at + rng.choice([0, 1, 5, 40]) :]
        try:
            batches = list(read(saved(content, name), **rng.choice(OPTIONS) | rng.choice(OPTIONS)))
        except InputError:
            continue
        for batch in batches:
            assert batch.recording or np.isfinite(batch.values).all(), seed
            for column in (batch.labels, batch.times, batch.ids):
                assert column is None or len(column) == len(batch.values), seed
