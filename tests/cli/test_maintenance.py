from pathlib import Path

import pytest

from tests.cli.conftest import ROWS


def test_delete_and_expire_count_what_went_and_compact_frees_it(cli, beats):
    assert "Deleted 2 series, and ignored 1 unknown id" in cli("delete beats 58 59,99 59")
    assert "Deleted 24 series" in cli("expire beats --before 2024-03-02")
    before = cli.json("info beats")
    cli("compact beats")
    after = cli.json("info beats")
    assert [(run["rows"], run["dead_rows"]) for run in after["runs"]] == [(34, 0)]
    assert after["disk_bytes"] < before["disk_bytes"]


def test_mistakes_delete_nothing(cli, beats, ward):
    assert "'x' is not an id" in cli.refusal("delete beats 1 x")
    assert "keeps dates" in cli.refusal("expire beats --before 4000000000000000000")
    assert "'bed-9'" in cli.refusal("delete ward bed-4 bed-9")
    assert cli.json("info beats")["series"] == 60
    cli("delete ward bed-7")
    assert cli.json("info ward")["recording_samples"] == {"bed-4": 900}


@pytest.mark.parametrize(
    "line", ["delete tree 1", "expire tree --before 1", "compact tree", "backup tree copy"]
)
def test_static_tree_says_what_it_cannot_do(cli, line):
    cli("build tree rows.npy")
    assert f"static Coconut-Tree, which has no {line.split()[0]}" in cli.refusal(line)


def test_damage_is_named_and_repair_says_what_it_cost(cli, beats):
    assert "intact" in cli("verify beats")
    assert "Nothing was lost" in cli("repair beats same")
    log = max(Path("beats").glob("*.log"), key=lambda file: file.stat().st_size)
    stored = bytearray(log.read_bytes())
    stored[stored.index(ROWS[7].tobytes())] ^= 1
    log.write_bytes(stored)
    assert log.name in cli.refusal("verify beats")
    assert log.name in cli.refusal("backup beats copy")
    assert "Kept 59 series in mended.\nLost ids: 7.\n" in cli("repair beats mended")
    assert cli.json("repair beats again")["lost_ids"] == [7]
    assert "intact" in cli("verify mended")
