"""The paper's experiments run from end to end, at a size that measures nothing."""

import json
import os
import re
import shutil
import subprocess
import sys

from benchmarks import ROOT
from benchmarks.paper.experiments import EXPERIMENTS

GENERATED = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- /\1 -->", re.DOTALL)


def run(folder, *arguments):
    shutil.copy(ROOT / "docs" / "benchmarks" / "paper.md", folder)
    command = [sys.executable, "-m", "benchmarks.paper", "--results", folder / "raw", *arguments]
    environment = {**os.environ, "COCONUT_BENCH": "tiny"}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_every_experiment_is_saved_drawn_and_tabled_and_the_text_is_kept(tmp_path):
    done = run(tmp_path, "--docs", tmp_path)
    assert done.returncode == 0, done.stderr
    old, new = (
        (docs / "paper.md").read_text() for docs in (ROOT / "docs" / "benchmarks", tmp_path)
    )
    assert GENERATED.sub("", new) == GENERATED.sub("", old)
    blocks = dict(GENERATED.findall(new))
    assert blocks.keys() == EXPERIMENTS.keys()
    for name, block in blocks.items():
        result = json.loads((tmp_path / "raw" / f"{name}.json").read_text())
        assert result["conditions"] in block
        for line, _, values in result["points"]:
            assert block.count(f"\n| {line} |") == len(values) == len(result["measures"])
        assert (tmp_path / "images" / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")


def test_an_experiment_runs_alone_by_name(tmp_path):
    assert run(tmp_path, "--docs", tmp_path, "length").returncode == 0
    assert [path.name for path in (tmp_path / "raw").iterdir()] == ["length.json"]
    assert "Choose from memory" in run(tmp_path, "--docs", tmp_path, "lenght").stderr
