import json
import shlex

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.cli import main
from tests.oracle import walks

ROWS = walks(60, 32)
QUERIES = walks(2, 32, seed=1)
LABELS = ["odd" if number % 2 else "even" for number in range(60)]
TIMES = np.datetime64("2024-03-01", "ns") + np.arange(60) * np.timedelta64(1, "h")
SIGNALS = {"bed-4": walks(1, 900, seed=2)[0], "bed-7": walks(1, 500, seed=3)[0]}
HOSTILE = ["=1+1", "-2+3", "@x", "\x1b[2J\x9b\u202e", "$\\nope{$", "<img src=x>", 'a,"b"\nc']


class Shell:
    """Runs the command in this process, in the test's folder."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, line):
        try:
            status = main(shlex.split(line))
        except SystemExit as exit:
            status = exit.code
        self.out, self.err = self._capsys.readouterr()
        return status

    def __call__(self, line):
        assert self.run(line) == 0, self.err
        return self.out

    def json(self, line):
        return json.loads(self(f"{line} --format json"))

    def refusal(self, line, status=1):
        assert (self.run(line), self.out) == (status, "")
        return self.err


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", ROWS)
    np.save("queries.npy", QUERIES)
    return Shell(capsys)


@pytest.fixture
def beats(cli):
    with coconut_lsm.open("beats", 32) as index:
        index.add(ROWS, times=TIMES, labels=LABELS)


@pytest.fixture
def ward(cli):
    with coconut_lsm.open_recordings("ward", 32) as index:
        for name, samples in SIGNALS.items():
            index.append(name, samples)
